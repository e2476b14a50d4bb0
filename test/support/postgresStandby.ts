/** A primary and its standby for one test, behind one address. */
import { expect, vi } from "vitest"
import { postgresForTest, query } from "./postgres.ts"
import { relayForTest } from "./postgresRelay.ts"

/** An address whose new connections go to the server that it leads to, as with a name in DNS. Open ones stay. */
export const addressOf = async (server) => {
  const join = (near, far) => {
    near.on("close", () => far.destroy()).pipe(far)
    far.on("close", () => near.end()).pipe(near)
  }
  return { url: await relayForTest(server.url, () => server.port, join), leadTo: (other) => void (server = other) }
}

const WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"

/** The standby is synchronous. `url` leads to the primary until `failOver`. */
export const pairForTest = async () => {
  const primary = await postgresForTest({ synchronous_standby_names: "*" })
  const standby = await postgresForTest({ wal_retrieve_retry_interval: "100ms" }, primary)
  const address = await addressOf(primary)

  /** How many commits are waiting for the standby. */
  const waiting = async () => (await query(primary.url, `SELECT ${WAITING}`)).length
  const untilWaiting = (count = 1) =>
    vi.waitFor(async () => expect(await waiting()).toBeGreaterThanOrEqual(count), { timeout: 30_000, interval: 20 })

  /** Cancels the next wait for the standby, as an operator may. Its commit is then visible on the primary alone. */
  const cancelWait = async () => {
    await untilWaiting()
    const cancelled = () => primary.log().split("canceling wait for synchronous replication").length
    const before = cancelled()
    await query(primary.url, `SELECT pg_cancel_backend(pid) ${WAITING}`)
    await vi.waitFor(() => expect(cancelled()).toBeGreaterThan(before), { timeout: 30_000, interval: 20 })
  }

  /** Kills the primary and promotes the standby, which gets nothing more from it. */
  const promote = async () => {
    await primary.kill()
    await standby.start()
    await query(standby.url, "SELECT pg_promote()")
  }

  return {
    ...address,
    primary,
    standby,
    waiting,
    untilWaiting,
    cancelWait,
    promote,
    failOver: () => promote().then(() => address.leadTo(standby))
  }
}
