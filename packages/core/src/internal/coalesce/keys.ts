import * as Equal from "effect/Equal"
import * as Predicate from "effect/Predicate"

/** The classes that keep their contents out of sight, but that `Equal.equals` knows how to compare. */
const comparableClasses = [Date, RegExp, URL, ArrayBuffer]

const isComparedWhole = (part: object): boolean =>
  Equal.isEqual(part) || ArrayBuffer.isView(part) || comparableClasses.some((type) => part instanceof type)

const isPlain = (part: object): boolean => [Object.prototype, null].includes(Object.getPrototypeOf(part))

/**
 * Throws if some part of a key shows nothing to compare, as a `Headers` or a class of `#private` fields does. Effect
 * takes all such objects of one class for equal, so one caller would be given the result that was meant for another.
 */
export const checkKey = (key: unknown): void => {
  if (!Predicate.isObjectKeyword(key)) return
  const parts = new Set<unknown>([key])
  for (const part of parts) {
    if (typeof part !== "object" || part === null || isComparedWhole(part)) continue
    const isCollection = Array.isArray(part) || part instanceof Map || part instanceof Set
    const inner = isCollection ? Array.from<unknown>(part) : Object.values(part)
    if (inner.length === 0 && !isCollection && !isPlain(part)) {
      throw new TypeError(
        `A key cannot hold an instance of ${part.constructor?.name || "a class"}, which has no public fields to tell ` +
          "it from another. Use a string or plain data in its place, or implement Equal."
      )
    }
    for (const each of inner) parts.add(each)
  }
}
