/**
 * Tracks which nodes have each shared policy, and opens a breaker when a quorum of its peers is open.
 *
 * A group is the nodes that have a policy of one kind and name. A breaker votes while its own calls have opened it. At
 * each sync a node writes a report to each of its groups, which is its heartbeat and its votes, and reads the others'.
 */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { Circuit, Vote } from "../../circuitBreaker/stateMachine.ts"
import type { Peers } from "../backend.ts"
import {
  type BreakerKey,
  type GroupReply,
  type GroupReport,
  type PeerVote,
  readVotes,
  writeVotes
} from "./syncScript.ts"

const majority = (nodes: number): number => Math.max(2, Math.floor(nodes / 2) + 1)

/**
 * The time until which `quorum` votes hold, or -Infinity if there are too few. Votes count together only if they are
 * known to have overlapped: a node that crashes leaves its vote behind and restarts under a new id, and would otherwise
 * form a quorum with itself.
 */
const quorumUntil = (votes: ReadonlyArray<PeerVote>, quorum: number): number => {
  if (votes.length < quorum) return -Infinity
  for (const moment of votes.map(({ since }) => since).sort((a, b) => b - a)) {
    const overlapping = votes.filter(({ since, reportedAt }) => since <= moment && moment < reportedAt)
    const until = overlapping.map((vote) => vote.until).sort((a, b) => b - a)[quorum - 1]
    if (until !== undefined) return until
  }
  return -Infinity
}

/** A breaker in this process that belongs to a group. */
export interface LocalBreaker {
  readonly key: BreakerKey
  readonly circuit: Circuit
  /** When the breaker last closed. Votes cast before then are out of date, and are ignored. */
  closedAt: number
}

/** One group: its number of nodes, this node's breakers, and the other nodes' votes. */
export class PeerGroup {
  readonly key: string
  /** How many policies in this process belong to the group. */
  refCount = 0
  /** The live nodes as last seen, including this one. */
  nodes: number
  private keepCountUntil = -Infinity
  private contact: "none" | "kept" | "lost" = "none"
  private readonly configuredQuorum: number | undefined
  private readonly breakers = new Map<BreakerKey, Set<LocalBreaker>>()
  private readonly open = new Set<LocalBreaker>()
  private votes = new Map<BreakerKey, Array<PeerVote>>()

  constructor(key: string, nodes: number, quorum: number | undefined) {
    this.key = key
    this.nodes = nodes
    this.configuredQuorum = quorum
  }

  private get quorum(): number {
    return this.configuredQuorum ?? majority(this.nodes)
  }

  add(breaker: LocalBreaker, now: number): void {
    this.breakers.set(breaker.key, (this.breakers.get(breaker.key) ?? new Set<LocalBreaker>()).add(breaker))
    this.applyVotes(breaker, now)
  }

  /** Removes a breaker, and returns whether that withdraws a vote. */
  remove(breaker: LocalBreaker): boolean {
    const sameKey = this.breakers.get(breaker.key)
    if (sameKey?.delete(breaker) === true && sameKey.size === 0) this.breakers.delete(breaker.key)
    return this.open.delete(breaker)
  }

  /** Records a breaker's change of state, and returns whether that changes this node's votes. */
  update(breaker: LocalBreaker): boolean {
    if (breaker.circuit.vote === undefined || this.breakers.get(breaker.key)?.has(breaker) !== true)
      return this.open.delete(breaker)
    this.open.add(breaker)
    return true
  }

  peers(key: BreakerKey, now: number): Peers {
    const open = this.votes.get(key)?.filter(({ until }) => until > now).length ?? 0
    return { nodes: this.nodes, othersOpen: open, quorum: this.quorum }
  }

  /** This node's report. Two breakers with the same name and key in one process have one vote. */
  report(now: number): GroupReport {
    if (this.refCount === 0) return { key: this.key, text: "" }
    const votes = new Map<BreakerKey, Vote>()
    for (const { key, circuit } of this.open) {
      const { vote } = circuit
      if (vote !== undefined && vote.until > (votes.get(key)?.until ?? now)) votes.set(key, vote)
    }
    return { key: this.key, text: writeVotes(votes, now) }
  }

  /** Ages are counted back from `sentAt`, when the sync was sent, so that a slow reply makes no vote seem newer. */
  applyReply([wasMissing, ...reports]: GroupReply, sentAt: number, now: number, lease: number): void {
    // After an outage, or if Redis lost this node's record, keep the old count for a lease while the others report.
    if (this.contact === "lost" || (this.contact === "kept" && wasMissing === 1)) this.keepCountUntil = now + lease
    this.contact = "kept"
    this.nodes = Math.max(reports.length + 1, now < this.keepCountUntil ? this.nodes : 1)
    const votes = new Map<BreakerKey, Array<PeerVote>>()
    for (const [age, text] of reports) {
      for (const [key, vote] of readVotes(text, sentAt - age)) {
        if (votes.get(key)?.push(vote) === undefined) votes.set(key, [vote])
      }
    }
    this.setVotes(votes, now)
  }

  /** Discards the other nodes' votes, so that each breaker depends only on its own calls. */
  loseContact(now: number): void {
    this.contact = "lost"
    this.setVotes(new Map(), now)
  }

  private setVotes(votes: Map<BreakerKey, Array<PeerVote>>, now: number): void {
    const keys = new Set([...this.votes.keys(), ...votes.keys()])
    this.votes = votes
    for (const key of keys) this.breakers.get(key)?.forEach((breaker) => this.applyVotes(breaker, now))
  }

  private applyVotes({ key, circuit, closedAt }: LocalBreaker, now: number): void {
    const votes = this.votes.get(key)?.filter(({ since, until }) => since > closedAt && until > now) ?? []
    circuit.applyPeerVote(quorumUntil(votes, this.quorum), now)
  }
}

/** The groups that this node belongs to. */
export class PeerGroups {
  /** Every node with the same prefix. */
  readonly allNodes: PeerGroup
  /** Open while there is a change that should not wait for the next regular sync. */
  readonly hasChanges: Latch.Latch = Latch.makeUnsafe()
  private readonly byKey = new Map<string, PeerGroup>()
  private readonly quorum: number | undefined

  constructor(key: string, quorum: number | undefined) {
    this.quorum = quorum
    this.allNodes = new PeerGroup(key, 1, quorum)
    this.allNodes.refCount = 1
    this.byKey.set(key, this.allNodes)
  }

  /** Joins a group until the scope closes. */
  join(key: string): Effect.Effect<PeerGroup, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        // Until its first sync, assume that a group has every node in it.
        const group = this.byKey.get(key) ?? new PeerGroup(key, this.allNodes.nodes, this.quorum)
        this.byKey.set(key, group)
        if (group.refCount++ === 0) this.hasChanges.openUnsafe()
        return group
      }),
      (group) => Effect.sync(() => void (--group.refCount === 0 && this.hasChanges.openUnsafe()))
    )
  }

  /** Starts a sync, and returns the groups to report to. A group that this node has left is included one last time. */
  collect(): ReadonlyArray<PeerGroup> {
    this.hasChanges.closeUnsafe()
    const groups = [...this.byKey.values()]
    this.dropEmpty()
    return groups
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
