/**
 * Reads libpq's security settings from a URL and the environment, and converts them to TLS options. The driver reads
 * only a few modes itself. Every setting is honoured or rejected, and never dropped.
 */
import { readFileSync } from "node:fs"
import { type ConnectionOptions, createSecureContext, type SecureVersion } from "node:tls"
import * as Result from "effect/Result"

/** Each key, and the variable that libpq reads when the URL lacks the key. */
const VARIABLES = {
  sslmode: "PGSSLMODE",
  ssl: undefined,
  requiressl: "PGREQUIRESSL",
  sslrootcert: "PGSSLROOTCERT",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslpassword: undefined,
  sslcertmode: "PGSSLCERTMODE",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslsni: "PGSSLSNI",
  sslnegotiation: "PGSSLNEGOTIATION",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  channel_binding: "PGCHANNELBINDING",
  gssencmode: "PGGSSENCMODE",
  require_auth: "PGREQUIREAUTH",
  requirepeer: "PGREQUIREPEER",
  service: undefined
} as const

type SecurityKey = keyof typeof VARIABLES

interface SecuritySetting {
  /** The key as the URL spells it, or the variable's name. Messages use this, and never the value. */
  readonly name: string
  readonly value: string
  readonly isVariable?: boolean
}

interface SecuritySettings {
  /** The environment's settings come first, and then the URL's in its order. */
  readonly settings: ReadonlyMap<SecurityKey, SecuritySetting>
  /** Keys of other drivers, and mistyped ones, that seem to ask for TLS. */
  readonly unknown: ReadonlyArray<string>
}

const TLS_VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"]

const CHOICES: Partial<Record<SecurityKey, ReadonlyArray<string>>> = {
  sslmode: ["disable", "allow", "prefer", "require", "verify-full", "verify-ca", "no-verify"],
  sslsni: ["0", "1"],
  sslnegotiation: ["postgres", "direct"],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
  channel_binding: ["disable", "prefer", "require"],
  // The driver cannot do what `require` asks of these two.
  sslcertmode: ["disable", "allow"],
  gssencmode: ["disable", "prefer"]
}

const UNSUPPORTED: Partial<Record<SecurityKey, string>> = {
  sslcrldir: "Put the lists in one file, and name it in sslcrl",
  require_auth: "Remove it, and use sslmode=verify-full to be sure of the server",
  requirepeer: "Remove it, and let only the server's user write to the socket's folder",
  service: "Put the service's settings in the URL"
}

/** libpq's keys that look like security settings, but protect nothing. */
const IGNORED_KEYS = new Set(["sslcompression", "sslkeylogfile"])

export const isOff = (value: string): boolean => /^(?:0|false|no|off|disabled?)$/i.test(value)

const normalizeKey = (name: string): string => name.toLowerCase().replaceAll(/[_-]/g, "")

// `Object.keys` forgets the type of the keys.
const KEYS = Object.keys(VARIABLES) as ReadonlyArray<SecurityKey>

/** A failure says what the URL must be. */
export const readSecuritySettings = (url: ReadonlyMap<string, string>): Result.Result<SecuritySettings, string> => {
  const given = new Map<SecurityKey, SecuritySetting>()
  const unknown: Array<string> = []
  for (const [name, value] of url) {
    const key = KEYS.find((each) => normalizeKey(each) === normalizeKey(name))
    const earlier = key && given.get(key)
    if (earlier && earlier.value !== value) return Result.fail(`must not have both ${earlier.name} and ${name}`)
    if (key !== undefined) given.set(key, { name, value })
    // A key with no value may be the end of a password that has an unescaped &, so no message may name it.
    else if (/ssl|tls|encrypt/i.test(name) && /^[\w-]+$/.test(name) && value !== "" && !isOff(value)) {
      if (!IGNORED_KEYS.has(name)) unknown.push(name)
    }
  }

  const settings = new Map<SecurityKey, SecuritySetting>()
  for (const key of KEYS) {
    const name = VARIABLES[key]
    const value = name && process.env[name]
    if (name && value && !given.has(key)) settings.set(key, { name, value, isVariable: true })
  }
  // An empty value turns a variable off, as in libpq.
  for (const [key, setting] of given) {
    if (setting.value !== "" || key === "sslmode" || key === "ssl") settings.set(key, setting)
  }

  for (const [key, { name, value }] of settings) {
    const [choices, instead] = [CHOICES[key], UNSUPPORTED[key]]
    if (instead !== undefined) return Result.fail(`cannot be used with ${name}, which is not supported. ${instead}`)
    if (choices?.includes(value) === false) {
      return Result.fail(`cannot be used unless ${name} is one of ${choices.join(", ")}`)
    }
  }
  return Result.succeed({ settings, unknown })
}

interface TlsConfig {
  /** `prefer` is left to the driver, which takes no options with it. */
  readonly ssl: ConnectionOptions | "prefer" | false
  /** The URL's key or the environment variable that requested TLS. */
  readonly requestedBy?: string | undefined
  readonly warnings?: ReadonlyArray<string>
}

const MODES_REQUIRING_TLS = ["require", "verify-full", "verify-ca", "no-verify"]
const FILES = { sslrootcert: "ca", sslcert: "cert", sslkey: "key", sslcrl: "crl" } as const
const FILE_KEYS = ["sslrootcert", "sslcert", "sslkey", "sslcrl"] as const

/** The settings that become options of the connection. */
const OPTIONS: ReadonlyArray<SecurityKey> = [...FILE_KEYS, "ssl_min_protocol_version", "ssl_max_protocol_version"]

/** Returns the `sslmode` that these settings imply, under the name of the setting that decided it. */
const modeFrom = (settings: ReadonlyArray<readonly [SecurityKey, SecuritySetting]>): SecuritySetting | undefined => {
  let mode: SecuritySetting | undefined
  const raise = ({ name }: SecuritySetting): void => {
    if (!MODES_REQUIRING_TLS.includes(mode?.value ?? "")) mode = { name, value: "require" }
  }
  for (const [key, setting] of settings) {
    if (key === "sslmode") mode = setting
    else if ((key === "ssl" || key === "requiressl") && !isOff(setting.value)) raise(setting)
  }
  for (const [key, setting] of settings) {
    const demands = ["channel_binding=require", "sslnegotiation=direct"].includes(`${key}=${setting.value}`)
    if (demands ? mode?.value !== "disable" : mode === undefined && OPTIONS.includes(key)) raise(setting)
  }
  return mode
}

/** A URL that asks for TLS gets it as asked, whatever the variables say. */
const modeOf = (settings: SecuritySettings["settings"]): SecuritySetting | undefined => {
  const ofUrl = modeFrom([...settings].filter(([, { isVariable }]) => !isVariable))
  return MODES_REQUIRING_TLS.includes(ofUrl?.value ?? "") ? ofUrl : modeFrom([...settings])
}

const optionsOf = (settings: SecuritySettings["settings"], mode: string): Result.Result<ConnectionOptions, string> => {
  const value = (key: SecurityKey): string | undefined => settings.get(key)?.value
  const ssl: ConnectionOptions = { rejectUnauthorized: mode !== "no-verify", passphrase: value("sslpassword") }
  for (const key of FILE_KEYS) {
    const file = settings.get(key)
    if (file === undefined || (key === "sslrootcert" && file.value === "system")) continue
    if ((key === "sslcert" || key === "sslkey") && value("sslcertmode") === "disable") continue
    const read = Result.try(() => readFileSync(file.value, "utf8"))
    if (Result.isFailure(read) || !read.success.includes("-----BEGIN ")) {
      const source = file.isVariable ? ` (it is in ${file.name})` : ""
      return Result.fail(`must have an ${key} that is the path of a PEM file which this user can read${source}`)
    }
    // Node reads only the first revocation list in a string.
    if (key === "sslcrl") ssl.crl = read.success.split(/(?=-----BEGIN X509 CRL)/).filter((pem) => pem.includes("-END"))
    else ssl[FILES[key]] = read.success
  }
  // `readSecuritySettings` has checked that they are versions.
  const [least, most] = [value("ssl_min_protocol_version"), value("ssl_max_protocol_version")] as Array<SecureVersion>
  Object.assign(ssl, least && { minVersion: least }, most && { maxVersion: most })
  if (value("sslsni") === "0") ssl.servername = ""
  // The driver builds its context in a socket's callback, where a throw would end the process.
  const builds = (options: ConnectionOptions) => Result.isSuccess(Result.try(() => createSecureContext(options)))
  if (!builds({ crl: ssl.crl })) return Result.fail("must have an sslcrl that holds lists of revoked certificates")
  if (!builds(ssl)) {
    return Result.fail("must have an sslcert and an sslkey that belong together, and sslpassword if the key needs one")
  }
  // Anyone can get a certificate from a public authority, so only with a private one may the name go unchecked.
  if (mode === "verify-ca" && ssl.ca !== undefined) ssl.checkServerIdentity = () => undefined
  return Result.succeed(ssl)
}

/** A failure says what the URL must be. It quotes no value, since a typo could make one part of a password. */
export const resolveTls = (
  { settings, unknown }: SecuritySettings,
  onSocket: boolean
): Result.Result<TlsConfig, string> => {
  // As in libpq, a Unix socket has no TLS whatever the mode.
  const { name, value: mode = "disable" } = (onSocket ? undefined : modeOf(settings)) ?? {}
  const verified = MODES_REQUIRING_TLS.includes(mode) && mode !== "no-verify"
  const binding = settings.get("channel_binding")
  const warnings = unknown.map((key) => `has the key ${key} in its URL, which is not known and has no effect.`)

  if (!verified && unknown[0] !== undefined) {
    return Result.fail(`has the key ${unknown[0]}, which is not known. Ask for TLS with sslmode, or remove the key`)
  }
  if (binding?.value === "require") {
    if (!verified) {
      return Result.fail(
        `cannot meet ${binding.name}=require without TLS and a checked certificate. Use sslmode=require`
      )
    }
    warnings.push(
      `cannot bind its login to the TLS channel, as ${binding.name} asks. It checks the server's certificate instead.`
    )
  }
  if (mode === "disable") return Result.succeed({ ssl: false })
  const list = settings.get("sslcrl")
  if (mode === "no-verify" && list !== undefined) return Result.fail(`must have sslmode=require to use ${list.name}`)
  if (MODES_REQUIRING_TLS.includes(mode)) {
    return Result.map(optionsOf(settings, mode), (ssl) => ({ ssl, requestedBy: name, warnings }))
  }
  const [option] = OPTIONS.flatMap((key) => settings.get(key) ?? [])
  return option === undefined
    ? Result.succeed({ ssl: "prefer", requestedBy: name })
    : Result.fail(`must have sslmode=require to use ${option.name}`)
}
