import type { Circuit, Vote } from "../../circuitBreaker/stateMachine.ts"
import type { Peers } from "../backend.ts"
import type { Roll } from "./syncScript.ts"
import { type HeardVote, heldUntil, majority, readVotes, type SeatKey, writeVotes } from "./votes.ts"

/** One breaker's place in a group. */
export interface LocalBreaker {
  readonly key: SeatKey
  readonly circuit: Circuit
  /** When it last closed. It knows better than the votes that were cast before then. */
  closedAt: number
}

/** The nodes that have a policy of one kind and name, and what their breakers say. */
export class PeerGroup {
  readonly key: string
  /** The policies in this process that belong to it. */
  members = 0
  /** This node and the live others, as last seen. */
  nodes: number
  private keepCountUntil = -Infinity
  private contact: "none" | "kept" | "lost" = "none"
  private readonly quorum: number | undefined
  private readonly seats = new Map<SeatKey, Set<LocalBreaker>>()
  private readonly open = new Set<LocalBreaker>()
  private votes = new Map<SeatKey, Array<HeardVote>>()

  constructor(key: string, nodes: number, quorum: number | undefined) {
    this.key = key
    this.nodes = nodes
    this.quorum = quorum
  }

  private get needed(): number {
    return this.quorum ?? majority(this.nodes)
  }

  seat(seat: LocalBreaker, now: number): void {
    this.seats.set(seat.key, (this.seats.get(seat.key) ?? new Set<LocalBreaker>()).add(seat))
    this.tell(seat, now)
  }

  /** Returns whether this takes a vote away. */
  unseat(seat: LocalBreaker): boolean {
    const twins = this.seats.get(seat.key)
    if (twins?.delete(seat) === true && twins.size === 0) this.seats.delete(seat.key)
    return this.open.delete(seat)
  }

  /** Notes a breaker's change of state, and returns whether that changes this node's votes. */
  update(seat: LocalBreaker): boolean {
    if (seat.circuit.vote === undefined || this.seats.get(seat.key)?.has(seat) !== true) return this.open.delete(seat)
    this.open.add(seat)
    return true
  }

  peers(key: SeatKey, now: number): Peers {
    const open = this.votes.get(key)?.filter(({ until }) => until > now).length ?? 0
    return { nodes: this.nodes, othersOpen: open, quorum: this.needed }
  }

  /** What this node tells the others. Two breakers of one name and key in a process have one vote. */
  report(now: number): string {
    const votes = new Map<SeatKey, Vote>()
    for (const { key, circuit } of this.open) {
      const { vote } = circuit
      if (vote !== undefined && vote.until > (votes.get(key)?.until ?? now)) votes.set(key, vote)
    }
    return writeVotes(votes, now)
  }

  /** Ages count back from `askedAt`, when the roll was asked for, so a slow answer makes no vote seem newer. */
  hear([unknown, ...reports]: Roll, askedAt: number, now: number, lease: number): void {
    // After an outage, or if Redis has lost this node's record, the others get a lease in which to report in again.
    if (this.contact === "lost" || (this.contact === "kept" && unknown === 1)) this.keepCountUntil = now + lease
    this.contact = "kept"
    this.nodes = Math.max(reports.length + 1, now < this.keepCountUntil ? this.nodes : 1)
    const votes = new Map<SeatKey, Array<HeardVote>>()
    for (const [age, text] of reports) {
      for (const [key, vote] of readVotes(text, askedAt - age)) {
        if (votes.get(key)?.push(vote) === undefined) votes.set(key, [vote])
      }
    }
    this.count(votes, now)
  }

  /** With no word from the others, each breaker goes by its own calls. */
  loseContact(now: number): void {
    this.contact = "lost"
    this.count(new Map(), now)
  }

  private count(votes: Map<SeatKey, Array<HeardVote>>, now: number): void {
    const keys = new Set([...this.votes.keys(), ...votes.keys()])
    this.votes = votes
    for (const key of keys) this.seats.get(key)?.forEach((seat) => this.tell(seat, now))
  }

  private tell({ key, circuit, closedAt }: LocalBreaker, now: number): void {
    const votes = this.votes.get(key)?.filter(({ since, until }) => since > closedAt && until > now) ?? []
    circuit.applyPeerVote(heldUntil(votes, this.needed), now)
  }
}
