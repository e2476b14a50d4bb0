/**
 * Explains why Redis is unavailable, and what to do. Only an error's code is passed on, never its text: a client's
 * messages can hold the URL, and Redis echoes the arguments of an unknown command, which can include a password.
 */
import * as Cause from "effect/Cause"
import * as Data from "effect/Data"
import * as Predicate from "effect/Predicate"

/** Redis works, but not fast enough. */
export class TooSlow extends Data.Class<{ readonly reason: string }> {}

/** A script's error, with the script's source. Before Redis 7.2, an error names only the line of a denied command. */
export class ScriptFailed extends Data.Class<{ readonly lua: string; readonly cause: unknown }> {}

const CLUSTER = "It is a node of a Redis Cluster, which is not supported. Use a single primary."

/** Advice by the code at the start of an error reply. */
const adviceByCode: Readonly<Record<string, string>> = {
  ASK: CLUSTER,
  BUSY: "Another client's script is still running. Wait for it, or end it with SCRIPT KILL.",
  CLUSTERDOWN: CLUSTER,
  CROSSSLOT: CLUSTER,
  DENIED: "It is in protected mode, and takes only local connections. Give it a password.",
  LOADING: "It is still loading its data.",
  MASTERDOWN: "It is a replica that has lost its primary. Use the primary's address.",
  MISCONF: "It cannot save to its disk, and so refuses writes. See its log.",
  MOVED: CLUSTER,
  NOAUTH: "It needs a password, as in redis://:password@host or redis://user:password@host.",
  NOPERM: "This user's ACL lacks a command or a key that sharing needs.",
  NOPROTO: "It does not speak RESP3. Give the client the option RESP: 2.",
  NOREPLICAS: "It has fewer replicas than its min-replicas-to-write. Bring them back, or lower that.",
  OOM: "It has reached its maxmemory. Raise that, or delete other keys.",
  READONLY: "It is a read-only replica. Use the primary's address.",
  WRONGPASS: "The user or the password is wrong, or the user is disabled. With no user, write redis://:password@host.",
  WRONGTYPE: "Something else has written a key under this prefix. Use another prefix."
}

/** Advice by the text of an error reply, where its code is too general. */
const adviceByPattern: ReadonlyArray<readonly [RegExp, string]> = [
  [/^ERR unknown command .hello/i, "It has no HELLO command, as before Redis 6. Give the client the option RESP: 2."],
  [
    /^ERR unknown command .(script|evalsha|select)/i,
    "It lacks commands that sharing needs: it is a Sentinel or a proxy, or has them turned off. Use the primary's own address."
  ],
  [/^NOPERM .*\bkeys?\b/, "This user's ACL does not allow the keys. Add ~PREFIX:* to it, by default ~seawall:*."],
  [/^ERR .*not allowed in cluster mode/, CLUSTER],
  [/^ERR DB index/, "It has no database of the number at the end of the URL."],
  [/^ERR max number of clients/, "It has reached its maxclients. Raise that, or close other connections."],
  [/^ERR (AUTH .*without any password|Client sent AUTH)/, "It has no password, so take that out of the URL."],
  [/^ERR invalid password/, "The password is wrong."]
]

/** The command on the line of a script that an error names. */
const commandIn = (message: string, lua: string): string | undefined => {
  const line = lua.split("\n")[Number(/@user_script:(\d+)/.exec(message)?.[1]) - 1]
  return /redis\.call\('(\w+)'/.exec(line ?? "")?.[1]
}

const adviceForCommand = (message: string, lua: string): string | undefined => {
  const sent = /^NOPERM .* run the '(script\|load|script|evalsha|select)'/.exec(message)?.[1]
  const command = sent ?? commandIn(message, lua)?.toLowerCase()
  if (command === undefined) return undefined
  if (/can't run this command|no permissions to run/.test(message)) {
    return `This user's ACL does not allow a command. Add +${command} to it.`
  }
  return /Unknown .*command called/.test(message)
    ? `Its ${command.toUpperCase()} command is turned off or renamed.`
    : undefined
}

const ERROR_REPLY = "Redis answered with the error"

/** Whether a reason is an error from Redis itself, rather than a failure to reach it. */
export const isErrorReply = (reason: string): boolean => reason.startsWith(ERROR_REPLY)

const explainReply = (message: string, lua: string): string | undefined => {
  // Redis 6 puts the code of a script's error after its position in the script.
  const code = /^(?:ERR Error running script .*: -)?([A-Z]+)\b/.exec(message)?.[1] ?? ""
  if (code !== "ERR" && adviceByCode[code] === undefined) return undefined
  const advice =
    adviceForCommand(message, lua) ??
    adviceByPattern.find(([pattern]) => pattern.test(message))?.[1] ??
    adviceByCode[code]
  return advice === undefined ? `${ERROR_REPLY} ${code}.` : `${ERROR_REPLY} ${code}. ${advice}`
}

const NEEDS_TLS = " If the port needs TLS, use rediss://."
const LACKS_TLS = " If the port has no TLS, use redis:// and not rediss://."

const explainErrorCode = (code: string, hasConnected: boolean): string => {
  const failed = `The connection to Redis failed with ${code}.`
  if (/^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)$/.test(code)) return failed + LACKS_TLS
  if (/SELF_SIGNED|^UNABLE_TO_(VERIFY|GET_ISSUER)/.test(code)) {
    return `${failed} Its certificate is not trusted. NODE_EXTRA_CA_CERTS adds an authority.`
  }
  return (code === "ECONNRESET" || code === "EPIPE") && !hasConnected ? failed + NEEDS_TLS : failed
}

/**
 * Explains a failure. If the client has never connected, a timeout or a closed connection may be a TLS mismatch: a
 * plain port takes a handshake for an unfinished command, and a TLS port drops a plain command.
 */
export const explainFailure = (cause: Cause.Cause<unknown>, hasConnected: boolean): string => {
  let error = Cause.squash(cause)
  if (error instanceof TooSlow)
    return hasConnected ? error.reason : `${error.reason} Check the host and port.${LACKS_TLS}`
  const lua = error instanceof ScriptFailed ? error.lua : ""
  for (let depth = 0; depth < 5 && Predicate.isObjectKeyword(error); depth++) {
    const { code, message, cause: inner }: { code?: unknown; message?: unknown; cause?: unknown } = error
    if (Predicate.isString(code) && /^[A-Z][A-Z\d_]{2,63}$/.test(code)) return explainErrorCode(code, hasConnected)
    const text = Predicate.isString(message) ? message : ""
    const reply = explainReply(text, lua)
    if (reply !== undefined) return reply
    if (text.startsWith("Unknown RESP type")) return `What answered is not Redis. Check the port.${NEEDS_TLS}`
    if (text.startsWith("Socket closed")) return `The connection to Redis was closed.${hasConnected ? "" : NEEDS_TLS}`
    if (text.startsWith("Connection timeout"))
      return `The connection to Redis timed out.${hasConnected ? "" : LACKS_TLS}`
    // The client wraps an error in this field when its reconnect strategy gives up.
    error = Predicate.hasProperty(error, "originalError") ? error.originalError : inner
  }
  return "The connection to Redis failed."
}
