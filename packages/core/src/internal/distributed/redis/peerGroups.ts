import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import { PeerGroup } from "./peerGroup.ts"
import type { Report, Roll } from "./syncScript.ts"

/** The groups that this node belongs to. */
export class PeerGroups {
  /** Every node with the same prefix. */
  readonly everyone: PeerGroup
  /** Open while there is news that should not wait for the next regular report. */
  readonly news: Latch.Latch = Latch.makeUnsafe()
  private readonly groups = new Map<string, PeerGroup>()
  private readonly quorum: number | undefined

  constructor(key: string, quorum: number | undefined) {
    this.quorum = quorum
    this.everyone = new PeerGroup(key, 1, quorum)
    this.everyone.members = 1
    this.groups.set(key, this.everyone)
  }

  /** Belongs to a group until the scope closes. */
  join(key: string): Effect.Effect<PeerGroup, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        // Until it has been counted, a group is taken to have every node in it.
        const group = this.groups.get(key) ?? new PeerGroup(key, this.everyone.nodes, this.quorum)
        this.groups.set(key, group)
        if (group.members++ === 0) this.news.openUnsafe()
        return group
      }),
      (group) => Effect.sync(() => void (--group.members === 0 && this.news.openUnsafe()))
    )
  }

  /** This node's reports, and what takes in the rolls that come back for them. */
  collect(askedAt: number, lease: number): readonly [Array<Report>, (rolls: ReadonlyArray<Roll>, now: number) => void] {
    this.news.closeUnsafe()
    const groups = [...this.groups.values()]
    const reports = groups.map((group) => ({ key: group.key, text: group.members > 0 ? group.report(askedAt) : "" }))
    this.dropEmpty()
    return [reports, (rolls, now) => rolls.forEach((roll, index) => groups[index]?.hear(roll, askedAt, now, lease))]
  }

  /** The reports that take this node out of every group. */
  farewell(): Array<Report> {
    return Array.from(this.groups.keys(), (key) => ({ key, text: "" }))
  }

  suspend(now: number): void {
    this.dropEmpty()
    for (const group of this.groups.values()) group.loseContact(now)
  }

  private dropEmpty(): void {
    for (const [key, group] of this.groups) if (group.members === 0) this.groups.delete(key)
  }
}
