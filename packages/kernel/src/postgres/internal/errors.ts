/** What went wrong with a database, as one line that names it and says what to do. No error keeps the driver's own. */
import * as Predicate from "effect/Predicate"
import type { SqlError } from "effect/sql/SqlError"
import { rootCause } from "../../internal/eventStore/sql.ts"
import { RunStoreError } from "../../RunErrors.ts"

export interface Fault {
  readonly reason: RunStoreError["reason"]
  /** What follows the store's name in the message. */
  readonly problem: string
  /** Whether trying again may help. */
  readonly transient?: boolean
  /** Whether the statement may have been committed even so, or may yet be. */
  readonly maybeCommitted?: boolean
  /** Postgres's SQLSTATE, if the server gave one. */
  readonly state?: string | undefined
  /** Whether TLS could not be set up. */
  readonly tls?: boolean
}

/** What messages say of a database. */
export interface DatabaseDescription {
  /** Where it is, with no password. */
  readonly label: string
  /** The key or variable that asked for TLS. */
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
  if (state.startsWith("28") && /no encryption|SSL off|insecure/.test(detail)) {
    const advice = "If the server takes only TLS, add sslmode=require to the URL."
    return { reason: "unavailable", problem: `refused the login (${detail}). ${advice}` }
  }
  if (state.startsWith("28")) {
    return {
      reason: "unavailable",
      problem: `refused the login (${detail}). Check the user, and the password or PGPASSWORD.`
    }
  }
  if (detail.includes("unsupported startup parameter")) {
    const advice = "PgBouncer takes no options in the URL. Choose the schema with seawall_schema."
    return { reason: "unavailable", problem: `refused the login (${detail}). ${advice}` }
  }
  // A lost connection, a lack of resources, a shutdown or a timeout. Any of these can follow a commit.
  const transient = /^(08|53|57|58|25P0)/.test(state)
  return {
    reason: "unavailable",
    problem: `cannot be used (${detail}). Check the URL and the server.`,
    transient,
    maybeCommitted: transient
  }
}

/** Explains an error of the driver. */
export const explain = (error: SqlError): Fault => {
  const root = rootCause(error.reason)
  const detail = (root instanceof Error ? root.message : String(root)).replaceAll(/[\s\p{Cc}]+/gu, " ")
  const state = Predicate.hasProperty(root, "severity") && Predicate.hasProperty(root, "code") && String(root.code)
  if (state) return { ...fromSqlState(state, detail), state }
  if (error.reason._tag === "AuthenticationError") return fromSqlState("28000", detail)
  const advice = /certificate/i.test(detail)
    ? "Use the host's name that is in its certificate, and name a private authority's file in sslrootcert."
    : "Check the URL, the server and the network."
  const tls = /certificate|TLS|SSL|CRL/i.test(detail)
  return {
    reason: "unavailable",
    problem: `cannot be reached (${detail}). ${advice}`,
    transient: true,
    maybeCommitted: true,
    tls
  }
}
