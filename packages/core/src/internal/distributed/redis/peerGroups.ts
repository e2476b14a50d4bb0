import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import { PeerGroup } from "./peerGroup.ts"
import type { GroupReport, GroupReply } from "./syncScript.ts"

/** The groups that this node belongs to. */
export class PeerGroups {
  /** Every node with the same prefix. */
  readonly allNodes: PeerGroup
  /** Open while there is news that should not wait for the next regular report. */
  readonly hasChanges: Latch.Latch = Latch.makeUnsafe()
  private readonly byKey = new Map<string, PeerGroup>()
  private readonly quorum: number | undefined

  constructor(key: string, quorum: number | undefined) {
    this.quorum = quorum
    this.allNodes = new PeerGroup(key, 1, quorum)
    this.allNodes.refCount = 1
    this.byKey.set(key, this.allNodes)
  }

  /** Belongs to a group until the scope closes. */
  join(key: string): Effect.Effect<PeerGroup, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        // Until it has been counted, a group is taken to have every node in it.
        const group = this.byKey.get(key) ?? new PeerGroup(key, this.allNodes.nodes, this.quorum)
        this.byKey.set(key, group)
        if (group.refCount++ === 0) this.hasChanges.openUnsafe()
        return group
      }),
      (group) => Effect.sync(() => void (--group.refCount === 0 && this.hasChanges.openUnsafe()))
    )
  }

  /** This node's reports, and what takes in the rolls that come back for them. */
  collect(
    sentAt: number,
    lease: number
  ): readonly [Array<GroupReport>, (replies: ReadonlyArray<GroupReply>, now: number) => void] {
    this.hasChanges.closeUnsafe()
    const groups = [...this.byKey.values()]
    const reports = groups.map((group) => ({ key: group.key, text: group.refCount > 0 ? group.report(sentAt) : "" }))
    this.dropEmpty()
    return [
      reports,
      (replies, now) => replies.forEach((reply, index) => groups[index]?.applyReply(reply, sentAt, now, lease))
    ]
  }

  /** The reports that take this node out of every group. */
  leaveReports(): Array<GroupReport> {
    return Array.from(this.byKey.keys(), (key) => ({ key, text: "" }))
  }

  suspend(now: number): void {
    this.dropEmpty()
    for (const group of this.byKey.values()) group.loseContact(now)
  }

  private dropEmpty(): void {
    for (const [key, group] of this.byKey) if (group.refCount === 0) this.byKey.delete(key)
  }
}
