import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { join } from "node:path"
import { vi } from "vitest"
import { certificates } from "../../../../test/support/certificates.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { testLogged } from "../checkpoint/support.ts"
import { appendOf, open, PASSWORD, postgresForFile, query, test, textsOf, USER } from "./support.ts"

/** Opens a store while these are the only variables set by the test. */
const openWith = (url, variables = {}) =>
  Effect.suspend(() => {
    for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value)
    return Effect.ensuring(open(url), Effect.sync(vi.unstubAllEnvs))
  })

describe("a server with no TLS", () => {
  const server = postgresForFile()

  it.effect.each([
    ["channel_binding=require", {}, "channel_binding"],
    ["sslMode=require", {}, "sslMode"],
    ["SSLMODE=verify-full", {}, "SSLMODE"],
    ["ssl_mode=require", {}, "ssl_mode"],
    ["requiressl=1", {}, "requiressl"],
    ["sslnegotiation=direct", {}, "sslnegotiation"],
    ["ssl_min_protocol_version=TLSv1.3", {}, "ssl_min_protocol_version"],
    ["sslmode=prefer&channel_binding=require", {}, "channel_binding"],
    ["sslrootcert=system", { PGSSLMODE: "disable" }, "sslrootcert"],
    ["", { PGSSLMODE: "verify-full" }, "PGSSLMODE"],
    ["", { PGREQUIRESSL: "1" }, "PGREQUIRESSL"],
    ["", { PGCHANNELBINDING: "require" }, "PGCHANNELBINDING"],
    ["", { PGSSLROOTCERT: "system" }, "PGSSLROOTCERT"]
  ])("gets no login with ?%s and %j, and the error names %s", ([search, variables, name]) =>
    Effect.map(Effect.flip(openWith(`${server.url}?${search}`, variables)), ({ message }) =>
      expect(message).toMatch(new RegExp(`does not support TLS.* TLS was asked for by ${name}\\.$`))
    )
  )

  it.effect.each([
    ["sslmod=require", {}, "sslmod"],
    ["useSSL=true", {}, "useSSL"],
    ["tls=true", {}, "tls"],
    ["sslMode=REQUIRED", {}, "sslMode"],
    ["sslmode=disable&sslMode=require", {}, "sslMode"],
    ["sslmode=disable&channel_binding=require", {}, "channel_binding"],
    ["sslmode=no-verify&channel_binding=require", {}, "channel_binding"],
    ["gssencmode=require", {}, "gssencmode"],
    ["sslcertmode=require", {}, "sslcertmode"],
    ["require_auth=scram-sha-256", {}, "require_auth"],
    ["requirepeer=postgres", {}, "requirepeer"],
    ["sslmode=require&sslcrldir=/lists", {}, "sslcrldir"],
    ["sslmode=require&sslcrl=missing.pem", {}, "sslcrl"],
    ["service=shop", {}, "service"],
    ["", { PGSSLMODE: "verify_full" }, "PGSSLMODE"],
    ["", { PGGSSENCMODE: "require" }, "PGGSSENCMODE"],
    ["", { PGREQUIREAUTH: "gss" }, "PGREQUIREAUTH"]
  ])("is not tried with ?%s and %j, which cannot be honoured, and the refusal names %s", ([search, variables, name]) =>
    Effect.map(Effect.flip(openWith(`${server.url}?${search}`, variables)), (error) =>
      expect(error).toMatchObject({ _tag: "InvalidOptions", message: expect.stringMatching(`\\b${name}\\b`) })
    )
  )

  it.effect.each([
    ["sslmode=disable", { PGSSLMODE: "verify-full" }],
    ["", { PGSSLMODE: "prefer" }],
    ["channel_binding=prefer&gssencmode=disable&sslcompression=1&useSSL=false&connection_limit=5", {}]
  ])("is used with ?%s and %j, which do not need TLS", ([search, variables]) =>
    Effect.flatMap(openWith(`${server.url}?${search}`, variables), (store) =>
      Effect.map(store.list(), ({ runs }) => expect(runs).toEqual([]))
    )
  )
})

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

  /** A file with a list of the authority's that revokes these certificates. */
  const revoking = (...names) => {
    const folder = fs.mkdtempSync(join(server.folder, "revoked-"))
    fs.writeFileSync(join(folder, "index"), "")
    fs.writeFileSync(
      join(folder, "ca.conf"),
      "[ca]\ndefault_ca = ours\n[ours]\ndatabase = index\ndefault_md = sha256\n"
    )
    const { cert, key } = authority().paths
    const ca = (...args) =>
      execFileSync(openssl, ["ca", "-config", "ca.conf", "-cert", cert, "-keyfile", key, ...args], {
        cwd: folder,
        stdio: "pipe"
      })
    for (const name of names) ca("-revoke", issue(name).paths.cert)
    ca("-gencrl", "-crldays", "1", "-out", "list.pem")
    return `sslcrl=${encodeURIComponent(join(folder, "list.pem"))}`
  }

  test("is reached by libpq's variables and its other keys", function* () {
    const PGSSLROOTCERT = authority().paths.cert
    const { cert: PGSSLCERT, key: PGSSLKEY } = issue("holder").paths
    const cases = [
      [urlOf("localhost", ""), { PGSSLMODE: "verify-full", PGSSLROOTCERT }],
      [urlOf("localhost", "sslMode=require"), { PGSSLROOTCERT }],
      [urlOf("localhost", "sslmode=require", "holder"), { PGSSLROOTCERT, PGSSLCERT, PGSSLKEY }],
      [urlOf("localhost", root()), { PGSSLMODE: "prefer" }],
      [urlOf("localhost", `hostaddr=127.0.0.1&sslmode=verify-full&sslsni=0&${root()}`)],
      [urlOf("localhost", `${root()}&${revoking("holder")}&ssl_min_protocol_version=TLSv1.3`)]
    ]
    for (const [index, [url, variables]] of cases.entries()) {
      const store = yield* openWith(url, variables)
      yield* store.append(appendOf(`v${index}`, 0, [url]))
      expect(yield* textsOf(store, `v${index}`)).toEqual([url])
    }
  })

  testLogged("is checked by its certificate in place of channel binding, with a warning", function* (warnings) {
    yield* open(urlOf("localhost", `sslmode=require&channel_binding=require&${root()}`))
    expect(warnings).toEqual([expect.stringContaining("as channel_binding asks")])
    expect((yield* Effect.flip(open(urlOf("localhost", "channel_binding=require")))).message).toContain("certificate")
  })

  test("is rejected, with advice, when it cannot be trusted or the URL is wrong", function* () {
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
      [urlOf("localhost", holder(authority().paths.key)), "belong together"],
      [urlOf("localhost", `${root()}&${revoking("server")}`), "certificate revoked"],
      [urlOf("localhost", `${root()}&ssl_max_protocol_version=TLSv1.1`), "TLS was asked for by sslrootcert"],
      [urlOf("localhost", ""), "TLS was asked for by PGSSLMODE", { PGSSLMODE: "verify-full" }],
      [urlOf("localhost", root("another")), "certificate", { PGSSLMODE: "no-verify" }],
      [urlOf("localhost", "sslmode=require"), "it is in PGSSLROOTCERT", { PGSSLROOTCERT: "missing.pem" }]
    ]
    for (const [url, advice, variables] of cases) {
      const { message } = yield* Effect.flip(openWith(url, variables))
      expect(message, url).toContain(advice)
      expect(message).not.toContain(PASSWORD)
    }
  })
})
