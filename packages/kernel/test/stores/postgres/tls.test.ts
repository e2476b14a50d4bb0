import { expect } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { certificates } from "../../../../../test/support/certificates.ts"
import { describeWith } from "../../../../../test/support/programs.ts"
import { appendOf, open, PASSWORD, postgresForFile, query, test, textsOf, USER } from "./support.ts"

describeWith("openssl", "a server that takes only TLS", (openssl) => {
  const { authority, issue } = certificates(openssl)
  const server = postgresForFile(async () => {
    await query(server.url, "CREATE ROLE holder SUPERUSER LOGIN")
    const data = join(server.folder, "data")
    const { cert, key } = issue("server", "DNS:localhost").pem
    const files = {
      "server.crt": cert,
      "server.key": key,
      "root.crt": authority().pem.cert,
      "pg_hba.conf": "hostssl all holder all cert\nhostssl all all all scram-sha-256\n",
      "postgresql.auto.conf": "ssl = on\nssl_ca_file = 'root.crt'\n"
    }
    const { uid, gid } = fs.statSync(data)
    for (const [name, text] of Object.entries(files)) {
      fs.writeFileSync(join(data, name), text, { mode: 0o600 })
      fs.chownSync(join(data, name), uid, gid)
    }
    await server.restart()
  })

  const urlOf = (host, search, login = `${USER}:${PASSWORD}`) =>
    `postgres://${login}@${host}:${server.port}/postgres?${search}`
  const root = (name) => `sslrootcert=${encodeURIComponent(authority(name).paths.cert)}`
  const holder = (key = issue("holder").paths.key) =>
    `sslcert=${encodeURIComponent(issue("holder").paths.cert)}&sslkey=${encodeURIComponent(key)}`

  test("keeps runs when the URL trusts its authority, or asks for no check", function* () {
    const urls = [
      ...["sslmode=require&", "sslmode=verify-full&", "ssl=true&", ""].map((mode) => urlOf("localhost", mode + root())),
      urlOf("127.0.0.1", `sslmode=verify-ca&${root()}`),
      urlOf("127.0.0.1", "sslmode=no-verify"),
      urlOf("localhost", `sslmode=require&${root()}&${holder()}`, "holder")
    ]
    for (const [index, url] of urls.entries()) {
      const store = yield* open(url)
      yield* store.append(appendOf(`r${index}`, 0, [url]))
      expect(yield* textsOf(store, `r${index}`)).toEqual([url])
    }
  })

  test("is refused, with what to do, when it cannot be trusted or the URL is wrong", function* () {
    const cases = [
      [urlOf("localhost", ""), "add sslmode=require"],
      ...["sslmode=require", "sslmode=verify-ca", "sslmode=prefer", "ssl=true", "sslrootcert=system"].map((search) => [
        urlOf("localhost", search),
        "name a private authority's file in sslrootcert"
      ]),
      [urlOf("localhost", `sslmode=verify-ca&${root("another")}`), "certificate"],
      [urlOf("127.0.0.1", `sslmode=require&${root()}`), "does not match certificate's altnames"],
      [urlOf("localhost", `sslmode=require&${root()}`, "holder"), "requires a valid client certificate"],
      [urlOf("localhost", `sslmode=prefer&${root()}`), "must have sslmode=require"],
      [urlOf("localhost", "sslrootcert=missing.pem"), "must have an sslrootcert that is the path of a PEM file"],
      [urlOf("localhost", holder(authority().paths.key)), "belong together"]
    ]
    for (const [url, advice] of cases) {
      const { message } = yield* Effect.flip(open(url))
      expect(message, url).toContain(advice)
      expect(message).not.toContain(PASSWORD)
    }
  })
})
