import { expect, it } from "vitest"
import { expectSound, fleetForTest, patient, sell } from "./fixtures/cluster/checks.ts"
import { idsFrom } from "./fixtures/cluster/fleet.ts"
import { postgresForFile, query } from "./support/postgres.ts"

const server = postgresForFile()

it("runners outlive a crash of Postgres that is longer than their leases", patient, async () => {
  const fleet = await fleetForTest(server)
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
  const fleet = await fleetForTest(server)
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
