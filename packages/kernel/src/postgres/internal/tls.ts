/** What a URL's query says about TLS, beyond the few modes that the driver reads. */
import { readFileSync } from "node:fs"
import { type ConnectionOptions, createSecureContext } from "node:tls"
import * as Result from "effect/Result"

const REQUIRING = ["require", "verify-full", "verify-ca", "no-verify"]
const MODES = ["disable", "allow", "prefer", ...REQUIRING]
const FILES = { sslrootcert: "ca", sslcert: "cert", sslkey: "key" } as const

export interface Tls {
  /** The URL to give the driver, which refuses a mode that it does not know. */
  readonly url: string
  /** Undefined leaves it to the driver. */
  readonly ssl: ConnectionOptions | undefined
}

/** The failure says what the URL must be. It quotes no value, which a slip could make part of a password. */
export const tlsOf = (text: string): Result.Result<Tls, string> => {
  const url = new URL(text)
  const last = (key: string): string | undefined => url.searchParams.getAll(key).at(-1)
  const files = Object.entries(FILES).filter(([key]) => last(key) !== undefined)
  // A URL that asks for TLS in some other way must not get a plain connection.
  const implied = files.length > 0 || !["0", "false"].includes(last("ssl") ?? "0")
  const mode = last("sslmode") ?? (implied ? "require" : "disable")
  if (!MODES.includes(mode)) return Result.fail(`must have an sslmode that is one of ${MODES.join(", ")}`)
  if (!REQUIRING.includes(mode)) {
    return mode === "disable" || files.length === 0
      ? Result.succeed({ url: text, ssl: undefined })
      : Result.fail("must have sslmode=require to use sslrootcert, sslcert or sslkey")
  }

  const ssl: ConnectionOptions = { rejectUnauthorized: mode !== "no-verify", passphrase: last("sslpassword") }
  for (const [key, option] of files) {
    if (key === "sslrootcert" && last(key) === "system") continue
    const read = Result.try(() => readFileSync(last(key) ?? "", "utf8"))
    if (Result.isFailure(read) || !read.success.includes("-----BEGIN ")) {
      return Result.fail(`must have an ${key} that is the path of a PEM file which this user can read`)
    }
    ssl[option] = read.success
  }
  // The driver builds its context in a socket's callback, where a throw would end the process.
  if (Result.isFailure(Result.try(() => createSecureContext(ssl)))) {
    return Result.fail("must have an sslcert and an sslkey that belong together, and sslpassword if the key needs one")
  }
  // Anyone can get a certificate from a public authority, so only with a private one may the name go unchecked.
  if (mode === "verify-ca" && ssl.ca !== undefined) ssl.checkServerIdentity = () => undefined
  return Result.succeed({ url: text.replaceAll(/(?<=[?&]sslmode=)no-verify(?=&|$)/g, "require"), ssl })
}
