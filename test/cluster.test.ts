import { Effect } from "effect"
import { expect, it, onTestFinished } from "vitest"
import { idsFrom, openFleet } from "./fixtures/cluster/fleet.ts"
import { LEGS, Sale } from "./fixtures/cluster/sale.ts"
import { postgresForFile, query } from "./support/postgres.ts"

const server = postgresForFile()
const patient = { timeout: 300_000 }

const open = async () => {
  const url = await server.database()
  const fleet = await openFleet(url)
  onTestFinished(fleet.close, 60_000)
  return { ...fleet, url }
}

const approve = (id) => Sale.signal(id, "approval", undefined, { key: "only" })
const sell = (id) => Effect.andThen(Sale.start(id), approve(id))

/** Every run completes and verifies, the ledger has each of its postings once, and none started after its outcome. */
const expectSound = async ({ each, ledger, journal }, ids) => {
  const results = await each(ids, Sale.result)
  const verified = await each(ids, Sale.verify)
  expect(verified.map(({ status }) => status)).toEqual(results.map((result) => ({ _tag: "Completed", result })))

  const posted = results.map((entries) => entries.map((entry) => ledger.entries[entry - 1]))
  expect(posted).toMatchObject(ids.map((runId) => LEGS.map((leg) => ({ runId, leg }))))
  expect(ledger.entries).toHaveLength(LEGS.length * ids.length)

  const endOf = new Map()
  for (const { events } of await each(ids, Sale.timeline)) {
    const keys = events.flatMap(({ type, key }) => (type === "ActionRequested" ? [key] : []))
    for (const { type, time } of events) if (type === "ActionSucceeded") endOf.set(keys.shift(), time)
  }
  const starts = journal("start")
  expect(starts.filter(({ key, time }) => !(time <= endOf.get(key)))).toEqual([])
  expect(new Set(starts.map(({ key, attempt }) => `${key} ${attempt}`)).size).toBe(starts.length)
}

it("300 runs complete on three runners, of which one is killed, and one is frozen and thawed", patient, async () => {
  const fleet = await open()
  const { ledger, launch, until, journal, each } = fleet
  const [killed, frozen] = [launch("killed"), launch("frozen", 60), launch("survivor")]
  await fleet.sharedAmong(3)
  let heard = 0
  // After the ledger has applied the posting, and before the runner can know.
  ledger.before = ({ runner }) => void (runner === "killed" && ++heard === 20 && killed.child.kill("SIGKILL"))

  const ids = idsFrom(0, 300)
  await each(ids, (id) => Sale.start(id))
  const [{ runId: inHand }] = await until(() => journal("freeze").length > 0 && journal("freeze"))
  await killed.exited
  // The last hundred wait for their approval until after the thaw.
  const first = new Set([...ids.slice(0, 200), inHand])
  await each(first, approve)
  await each(first, Sale.result)
  await each(ids, Sale.runUntilBlocked)

  const before = journal("start").length
  frozen.child.kill("SIGCONT")
  await until(() => frozen.output.includes(`Another worker has taken over run "${inHand}"`))
  await fleet.sharedAmong(2)
  expect(journal("start").slice(before)).toEqual([])

  await each(
    ids.filter((id) => !first.has(id)),
    approve
  )
  await expectSound(fleet, ids)
  expect(ledger.requests.filter(({ repeat }) => repeat).length).toBeGreaterThan(0)
  expect(journal("start").find(({ runId }) => runId === inHand)).toMatchObject({ runner: "survivor", attempt: 2 })
  expect(
    journal("start")
      .slice(before)
      .map(({ runner }) => runner)
  ).toContain("frozen")
})

it("runners outlive a crash of Postgres that is longer than their leases", patient, async () => {
  const fleet = await open()
  const { ledger, launch, until, each } = fleet
  const runners = [launch("a"), launch("b")]
  await fleet.sharedAmong(2)
  const crashed = Promise.withResolvers()
  ledger.before = () => (ledger.requests.length >= 60 ? crashed.promise : undefined)

  const ids = idsFrom(0, 60)
  const selling = each(ids, sell)
  await until(() => ledger.requests.length >= 60)
  await server.kill()
  crashed.resolve()
  // It says this once for each renewal that it misses, and its lease lasts for three.
  await until(() => runners.every(({ output }) => output.match(/still unhealthy/g)?.length >= 3))
  await server.start()
  await selling
  await expectSound(fleet, ids)

  await fleet.sharedAmong(2)
  await each(idsFrom(60, 20), sell)
  await expectSound(fleet, idsFrom(0, 80))
  expect(runners.map(({ child }) => child.exitCode)).toEqual([null, null])
})

it("a runner that is told to stop finishes its attempts, gives up its shards and exits", patient, async () => {
  const fleet = await open()
  const { ledger, launch, until, each, url } = fleet
  const [leaver] = [launch("leaver"), launch("stayer")]
  await fleet.sharedAmong(2)
  const answer = Promise.withResolvers()
  ledger.before = () => answer.promise

  const ids = idsFrom(0, 16)
  await each(ids, sell)
  const { key } = await until(() => ledger.requests.find(({ runner }) => runner === "leaver"))
  leaver.child.kill("SIGTERM")
  await until(async () => (await query(url, "SELECT FROM seawall_cluster_runners")).length === 1)
  answer.resolve()
  await leaver.exited
  await fleet.sharedAmong(1)
  await expectSound(fleet, ids)
  expect(ledger.requests.filter((request) => request.key === key)).toMatchObject([{ runner: "leaver", attempt: 1 }])
})
