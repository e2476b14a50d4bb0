/** Reads the files that the `tls` keys name, and explains what is wrong with them. No message quotes a file's content. */
import { InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import { createPrivateKey, X509Certificate } from "node:crypto"
import { readFile, stat } from "node:fs/promises"
import { createSecureContext } from "node:tls"
import type { TlsConfig, UpstreamTlsConfig } from "../../GatewayConfig.ts"

/** A certificate and its key, as PEM text. */
export interface Identity {
  readonly cert: string
  readonly key: string
}

/** A pool's certificate authorities and client certificate, as PEM text. */
export interface UpstreamTls extends Partial<Identity> {
  readonly ca?: string
}

export const invalidOption = (option: string, message: string): InvalidOptions =>
  new InvalidOptions({ policy: "gateway", problems: [{ option, message }], message: `${option} ${message}.` })

const fileError = (option: string, path: string, problem: string): InvalidOptions =>
  invalidOption(option, `names ${JSON.stringify(path)}, which ${problem}`)

const readProblems: Readonly<Record<string, string>> = {
  ENOENT: "does not exist",
  ENOTDIR: "does not exist",
  EACCES: "this user may not read"
}

const read = Effect.fnUntraced(function* (option: string, path: string): Effect.fn.Return<string, InvalidOptions> {
  const text = yield* Effect.tryPromise({
    // Reading a pipe or a device might never end.
    try: async () => ((await stat(path)).isFile() ? readFile(path, "latin1") : undefined),
    catch: (error) => {
      // Both calls fail only with system errors.
      const { code = "UNKNOWN" } = error as NodeJS.ErrnoException
      return fileError(option, path, readProblems[code] ?? `cannot be read (${code})`)
    }
  })
  return text ?? (yield* fileError(option, path, "is not a file"))
})

const CERTIFICATE = /-----BEGIN (?:TRUSTED )?CERTIFICATE-----[^-]*(?:-----END [A-Z ]+-----)?/g

/** Node silently skips what it cannot parse in a list of authorities, so each certificate is parsed here. */
const readCertificates = Effect.fnUntraced(function* (option: string, path: string) {
  const text = yield* read(option, path)
  const [first] = yield* Effect.try({
    try: () => (text.match(CERTIFICATE) ?? []).map((block) => new X509Certificate(block)),
    catch: () => fileError(option, path, "holds a certificate that is damaged or cut short")
  })
  if (first !== undefined) return { text, first }
  const problem = text.includes("PRIVATE KEY-----") ? "holds a key and no certificate" : "holds no PEM certificate"
  return yield* fileError(option, path, problem)
})

const readIdentity = Effect.fnUntraced(function* (
  section: string,
  paths: TlsConfig
): Effect.fn.Return<Identity, InvalidOptions> {
  const { text: cert, first } = yield* readCertificates(`${section}.cert`, paths.cert)
  const key = yield* read(`${section}.key`, paths.key)
  const badKey = (problem: string) => fileError(`${section}.key`, paths.key, problem)
  if (/BEGIN ENCRYPTED|^Proc-Type: 4,ENCRYPTED/m.test(key))
    return yield* badKey("has a passphrase. Remove it with openssl pkey")
  const parsed = yield* Effect.try({
    try: () => createPrivateKey(key),
    catch: () => badKey("holds no PEM private key")
  })
  if (!first.checkPrivateKey(parsed))
    return yield* badKey(`is not the key of the first certificate in ${JSON.stringify(paths.cert)}`)
  yield* Effect.try({
    try: () => createSecureContext({ cert, key }),
    catch: (error) => fileError(`${section}.cert`, paths.cert, `TLS cannot use: ${String(error).split("::").at(-1)}`)
  })
  // An expired certificate is only a warning, because renewing it may need the gateway to be running.
  if (Date.parse(first.validTo) < Date.now())
    yield* Effect.logWarning(fileError(`${section}.cert`, paths.cert, `expired on ${first.validTo}`).message)
  return { cert, key }
})

export const readListenerTls = (config: TlsConfig | undefined): Effect.Effect<Identity | undefined, InvalidOptions> =>
  config === undefined ? Effect.undefined : readIdentity("tls", config)

export const readUpstreamTls = Effect.fnUntraced(function* (
  pool: string,
  { ca, cert, key }: UpstreamTlsConfig = {}
): Effect.fn.Return<UpstreamTls, InvalidOptions> {
  const section = `pools.${pool}.tls`
  return {
    ...(ca !== undefined && { ca: (yield* readCertificates(`${section}.ca`, ca)).text }),
    ...(cert !== undefined && key !== undefined && (yield* readIdentity(section, { cert, key })))
  }
})

const handshakeAdvice: ReadonlyArray<readonly [code: RegExp, advice: string]> = [
  [/ALERT_CERTIFICATE_REQUIRED/, "it wants a client certificate. Give the pool tls.cert and tls.key"],
  [/ALERT_(UNKNOWN_CA|.*CERTIFICATE)/, "it does not accept the certificate in the pool's tls.cert"],
  [/ALTNAME/, "its certificate is for another name. Give that name as the pool's tls.serverName"],
  [/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/, "its certificate has expired, or is not valid yet"],
  [
    /SELF_SIGNED|^UNABLE_TO_/,
    "its certificate is not from a trusted authority. Give that one's file as the pool's tls.ca"
  ],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, "it does not speak TLS. Its URL may need to start with http://"]
]

/** Explains a failed TLS handshake with a target, from Node's error code. */
export const explainHandshake = (target: string, code: string): string => {
  const advice = handshakeAdvice.find(([pattern]) => pattern.test(code))?.[1]
  return `TLS with ${target} failed with ${code}${advice === undefined ? "" : `: ${advice}`}.`
}
