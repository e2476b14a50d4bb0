import * as Predicate from "effect/Predicate"
import { hash } from "node:crypto"
import type { StoredEvent } from "../../eventStore/types.ts"

/** The hash of an event. It covers the hash before it, which is empty for the first, and so the whole log so far. */
export const chainHash = (
  runId: string,
  previous: string,
  { seq, time, type, data }: Omit<StoredEvent, "hash">
): string => hash("sha256", `${previous}\n${JSON.stringify([runId, seq, time, type])}\n${data}`)

const sortKeys = (_: string, value: unknown): unknown =>
  Predicate.isObject(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value

/** JSON text that is the same for values that differ only in the order of their keys. */
export const canonical = (value: unknown): string => JSON.stringify(value, sortKeys)

export const stateHash = (encodedState: unknown): string => hash("sha256", canonical(encodedState))
