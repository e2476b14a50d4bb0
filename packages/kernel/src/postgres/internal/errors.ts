/** Builds the Postgres stores' errors, which never hold the driver's. Each message is one line that says what to do. */
import * as Predicate from "effect/Predicate"
import type { SqlError } from "effect/sql/SqlError"
import { rootCause } from "../../internal/eventStore/sql.ts"
import { RunStoreError } from "../../RunErrors.ts"

/** A failed attempt, with what a retry needs to know. It becomes a `RunStoreError` when the store gives up. */
export interface Fault {
  readonly reason: RunStoreError["reason"]
  /** What follows the store's name in the message. */
  readonly problem: string
  /** Whether a retry may help. */
  readonly transient?: boolean
  /** Whether the statement may have been committed despite the error, or may yet be. */
  readonly maybeCommitted?: boolean
  /** Postgres's SQLSTATE, if the server sent one. */
  readonly state?: string | undefined
  /** Whether TLS could not be set up. */
  readonly tls?: boolean
}

/** How messages describe a database. */
export interface DatabaseDescription {
  /** The database's URL, with no password. */
  readonly label: string
  /** The URL's key or the environment variable that requested TLS. */
  readonly tlsRequestedBy?: string | undefined
}

export const describeFault = (
  { label, tlsRequestedBy }: DatabaseDescription,
  { problem, tls }: Pick<Fault, "problem" | "tls">
): string =>
  `${label} ${problem}${tls === true && tlsRequestedBy !== undefined ? ` TLS was asked for by ${tlsRequestedBy}.` : ""}`

export const toStoreError = (description: DatabaseDescription, fault: Fault): RunStoreError =>
  new RunStoreError({ reason: fault.reason, message: `The store ${describeFault(description, fault)}` })

export const closed: Fault = {
  reason: "unavailable",
  problem: "has been closed. Use it only inside the scope of its layer."
}

export const readOnly: Fault = {
  reason: "readOnly",
  problem: "was opened with readOnly. Open it without that to write."
}

export const timedOut: Fault = {
  reason: "unavailable",
  problem: "did not answer in time. Check the server, any synchronous standby, and the network.",
  transient: true,
  maybeCommitted: true
}

export const standbyBehind: Fault = {
  reason: "unavailable",
  problem: "has a synchronous standby that is not confirming commits. Look for it in pg_stat_replication.",
  transient: true,
  maybeCommitted: true
}

export const locked: Fault = {
  reason: "locked",
  problem: "is locked by another connection. Find its transaction in pg_locks and pg_stat_activity, and end it.",
  transient: true
}

export const newerSchema = (version: number, known: number): Fault => ({
  reason: "newer",
  problem: `has schema version ${version}, and this release knows only up to ${known}. Upgrade Seawall.`
})

export const INSUFFICIENT_PRIVILEGE = "42501"
export const READ_ONLY_TRANSACTION = "25006"

const fromSqlState = (state: string, detail: string): Fault => {
  const versions = /seawall schema (\d+) over (\d+)/.exec(detail)
  if (state === "22P02" && versions !== null) return newerSchema(Number(versions[1]), Number(versions[2]))
  if (["55P03", "40001", "40P01"].includes(state)) return locked
  if (state === INSUFFICIENT_PRIVILEGE) {
    return { reason: "readOnly", problem: `refused (${detail}). Check the role's grants.` }
  }
  if (state === READ_ONLY_TRANSACTION) {
    const advice = "Check that this is the primary, and that default_transaction_read_only is off."
    return { reason: "readOnly", problem: `refused (${detail}). ${advice}`, transient: true }
  }
  if (state === "53100") {
    return { reason: "full", problem: `has no room to grow (${detail}). Free some space on the server's disk.` }
  }
  if (/^(XX00[12]|23)/.test(state)) {
    return { reason: "damaged", problem: `is damaged (${detail}). Keep a copy of it, and restore it from a backup.` }
  }
  if (/^(22|54)/.test(state)) return { reason: "query", problem: `cannot hold what it was given (${detail}).` }
  const loginRefused = (advice: string): Fault => ({
    reason: "unavailable",
    problem: `refused the login (${detail}). ${advice}`
  })
  if (state.startsWith("28") && /no encryption|SSL off|insecure/.test(detail)) {
    return loginRefused("If the server takes only TLS, add sslmode=require to the URL.")
  }
  if (state.startsWith("28")) return loginRefused("Check the user, and the password or PGPASSWORD.")
  if (detail.includes("unsupported startup parameter")) {
    return loginRefused("PgBouncer takes no options in the URL. Choose the schema with seawall_schema.")
  }
  // A lost connection, a lack of resources, a shutdown or a timeout. Any of these can follow a commit.
  const transient = /^(08|53|57|58|25P0)/.test(state)
  const problem = `cannot be used (${detail}). Check the URL and the server.`
  return { reason: "unavailable", problem, transient, maybeCommitted: transient }
}

/** Converts an error of the driver. */
export const toFault = (error: SqlError): Fault => {
  const root = rootCause(error.reason)
  const detail = (root instanceof Error ? root.message : String(root)).replaceAll(/[\s\p{Cc}]+/gu, " ")
  const state = Predicate.hasProperty(root, "severity") && Predicate.hasProperty(root, "code") && String(root.code)
  if (state) return { ...fromSqlState(state, detail), state }
  if (error.reason._tag === "AuthenticationError") return fromSqlState("28000", detail)
  const advice = /certificate/i.test(detail)
    ? "Use the host's name that is in its certificate, and name a private authority's file in sslrootcert."
    : "Check the URL, the server and the network."
  const tls = /certificate|TLS|SSL|CRL/i.test(detail)
  const problem = `cannot be reached (${detail}). ${advice}`
  return { reason: "unavailable", problem, transient: true, maybeCommitted: true, tls }
}
