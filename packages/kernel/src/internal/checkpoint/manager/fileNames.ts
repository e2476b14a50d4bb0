/**
 * The names of an actor's checkpoints, which hold all that ordering and retention need:
 *
 *     <prefix>_<actor>_full_<stamp>_step_<step>
 *     <prefix>_<actor>_delta_<stamp>_step_<step>_base_<stamp>
 *     <prefix>_<actor>_step_<step>                               ringkernel's
 *
 * ringkernel takes the last name in string order, so from our files it gets the newest full checkpoint, never a delta.
 */
import { createHash, randomBytes } from "node:crypto"
import type { Entry } from "./types.ts"

/** A checkpoint that Seawall wrote. */
export interface SeawallFile extends Entry {
  /** A count that goes up with each write, then a random part, so that two processes never write to one name. */
  readonly stamp: string
  readonly sequence: bigint
  /** The stamp of the full checkpoint that a delta was made against. */
  readonly base: string | undefined
}

/** A checkpoint that ringkernel wrote. */
export interface RingkernelFile extends Entry {
  readonly stamp?: undefined
  readonly base?: undefined
}

export type StoredFile = SeawallFile | RingkernelFile

const MAX_ACTOR_LENGTH = 96

const escape = (unit: string): string => {
  const code = unit.charCodeAt(0).toString(16)
  return code.length <= 2 ? `%${code.padStart(2, "0")}` : `%u${code.padStart(4, "0")}`
}

/** What all of an actor's names start with. The id's own underscores are escaped, so no stem starts another. */
export const stemOf = (prefix: string, actor: string): string => {
  const escaped = actor.replace(/[^A-Za-z0-9-]/g, escape)
  if (escaped.length <= MAX_ACTOR_LENGTH) return `${prefix}_${escaped}_`
  return `${prefix}_${escaped.slice(0, 48)}~${createHash("sha256").update(escaped).digest("hex").slice(0, 32)}_`
}

/** The random part is not Effect's `Random`, since two processes with one seed must still differ. */
export const nextFile = (stem: string, sequence: bigint, step: bigint, base: string | undefined): SeawallFile => {
  const stamp = `${String(sequence).padStart(12, "0")}-${randomBytes(4).toString("hex")}`
  const kind = base === undefined ? "full" : "delta"
  const name = `${stem}${kind}_${stamp}_step_${step}${base === undefined ? "" : `_base_${base}`}`
  return { name, step, kind, stamp, sequence, base }
}

const SEAWALL_NAME = /^(full|delta)_((\d{12,})-[\da-f]{8})_step_(\d+)(?:_base_(\d{12,}-[\da-f]{8}))?$/

/** `undefined` for a name that no manager gives to this actor. Such a file is left alone. */
export const parseName = (stem: string, name: string): StoredFile | undefined => {
  const rest = name.slice(stem.length)
  if (/^step_\d+$/.test(rest)) return { name, step: BigInt(rest.slice("step_".length)), kind: "full" }
  const [, label, stamp, sequence = "", step = "", base] = SEAWALL_NAME.exec(rest) ?? []
  const kind = base === undefined ? "full" : "delta"
  if (stamp === undefined || label !== kind) return undefined
  return { name, step: BigInt(step), kind, stamp, sequence: BigInt(sequence), base }
}

export const isSeawallFile = (stored: StoredFile): stored is SeawallFile => stored.stamp !== undefined

export const entryOf = ({ name, step, kind }: Entry): Entry => ({ name, step, kind })
