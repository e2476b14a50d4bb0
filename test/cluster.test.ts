import { expect, it } from "vitest"
import { approve, expectSound, fleetForTest, patient } from "./fixtures/cluster/checks.ts"
import { idsFrom } from "./fixtures/cluster/fleet.ts"
import { Sale } from "./fixtures/cluster/sale.ts"
import { postgresForFile } from "./support/postgres.ts"

const server = postgresForFile()

it("300 runs complete on three runners, of which one is killed, and one is frozen and thawed", patient, async () => {
  const fleet = await fleetForTest(server)
  const { ledger, launch, until, journal, each } = fleet
  const [killed, frozen] = [launch("killed"), launch("frozen", 30), launch("survivor")]
  await fleet.sharedAmong(3)
  let heard = 0
  // After the ledger has applied the posting, and before the runner can know.
  ledger.before = ({ runner }) => void (runner === "killed" && ++heard === 10 && killed.child.kill("SIGKILL"))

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
  expect(journal("start").find(({ runId }) => runId === inHand)).toMatchObject({ runner: "survivor" })
  expect(
    journal("start")
      .slice(before)
      .map(({ runner }) => runner)
  ).toContain("frozen")
})
