import type { Circuit, Vote } from "../../circuitBreaker/stateMachine.ts"
import type { Peers } from "../backend.ts"
import type { GroupReply } from "./syncScript.ts"
import { type PeerVote, quorumUntil, majority, readVotes, type BreakerKey, writeVotes } from "./votes.ts"

/** One breaker's place in a group. */
export interface LocalBreaker {
  readonly key: BreakerKey
  readonly circuit: Circuit
  /** When it last closed. It knows better than the votes that were cast before then. */
  closedAt: number
}

/** The nodes that have a policy of one kind and name, and what their breakers say. */
export class PeerGroup {
  readonly key: string
  /** The policies in this process that belong to it. */
  refCount = 0
  /** This node and the live others, as last seen. */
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

  /** Returns whether this takes a vote away. */
  remove(breaker: LocalBreaker): boolean {
    const sameKey = this.breakers.get(breaker.key)
    if (sameKey?.delete(breaker) === true && sameKey.size === 0) this.breakers.delete(breaker.key)
    return this.open.delete(breaker)
  }

  /** Notes a breaker's change of state, and returns whether that changes this node's votes. */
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

  /** What this node tells the others. Two breakers of one name and key in a process have one vote. */
  report(now: number): string {
    const votes = new Map<BreakerKey, Vote>()
    for (const { key, circuit } of this.open) {
      const { vote } = circuit
      if (vote !== undefined && vote.until > (votes.get(key)?.until ?? now)) votes.set(key, vote)
    }
    return writeVotes(votes, now)
  }

  /** Ages count back from `askedAt`, when the roll was asked for, so a slow answer makes no vote seem newer. */
  applyReply([wasMissing, ...reports]: GroupReply, sentAt: number, now: number, lease: number): void {
    // After an outage, or if Redis has lost this node's record, the others get a lease in which to report in again.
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

  /** With no word from the others, each breaker goes by its own calls. */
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
