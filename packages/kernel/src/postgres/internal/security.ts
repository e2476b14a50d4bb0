/** libpq's security settings, gathered from a URL and the environment. Each is honoured or refused, and never dropped. */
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

export type SecurityKey = keyof typeof VARIABLES

export interface SecuritySetting {
  /** The key as the URL spells it, or the variable. Messages use this, and never the value. */
  readonly name: string
  readonly value: string
  readonly isVariable?: boolean
}

export interface SecuritySettings {
  /** Those of the environment come first, and then those of the URL in its order. */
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

/** libpq's keys that protect nothing. */
const IGNORED_KEYS = new Set(["sslcompression", "sslkeylogfile"])

export const isOff = (value: string): boolean => /^(?:0|false|no|off|disabled?)$/i.test(value)

const normalizeKey = (name: string): string => name.toLowerCase().replaceAll(/[_-]/g, "")

// `Object.keys` forgets the type of the keys.
const KEYS = Object.keys(VARIABLES) as ReadonlyArray<SecurityKey>

/** The failure says what the URL must be. */
export const readSecuritySettings = (url: ReadonlyMap<string, string>): Result.Result<SecuritySettings, string> => {
  const given = new Map<SecurityKey, SecuritySetting>()
  const unknown: Array<string> = []
  for (const [name, value] of url) {
    const key = KEYS.find((each) => normalizeKey(each) === normalizeKey(name))
    const earlier = key && given.get(key)
    if (earlier && earlier.value !== value) return Result.fail(`must not have both ${earlier.name} and ${name}`)
    if (key !== undefined) given.set(key, { name, value })
    // A key with no value may be the end of a password that has a bare &, so it must not be named.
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
