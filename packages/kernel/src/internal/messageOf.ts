/** Describes a thrown value for a run's log, an error or a log line. JavaScript lets code throw anything. */
import { inspect } from "node:util"
import * as Predicate from "effect/Predicate"

const MAX_LENGTH = 2000

/** How many causes are followed, and how many levels of an object's fields are shown. */
const MAX_DEPTH = 3

const MAX_FIELDS = 20

/** Fields of client libraries' errors that may hold credentials, and whose values must not reach a log. */
const CREDENTIAL = /authorization|cookie|password|secret|token|key|headers|config|request(?![-_]?id$)/i

const field = (value: object, key: string): unknown => Reflect.get(value, key)

/** An object's own fields, as in `{ code: 7, detail: "quota" }`. */
const fieldsOf = (value: unknown, depth: number): string => {
  if (Predicate.isString(value)) return JSON.stringify(value)
  if (!Predicate.isObjectOrArray(value) || value instanceof Date) return inspect(value)
  if (depth > MAX_DEPTH) return "..."
  if (Array.isArray(value)) {
    const items = value.slice(0, MAX_FIELDS).map((item) => fieldsOf(item, depth + 1))
    return `[${items.join(", ")}]`
  }
  const fields = Object.keys(value)
    .slice(0, MAX_FIELDS)
    .map((key) => `${key}: ${CREDENTIAL.test(key) ? "<redacted>" : fieldsOf(field(value, key), depth + 1)}`)
  return fields.length === 0 ? "{}" : `{ ${fields.join(", ")} }`
}

/** Describes an object with no message by its own `toString` if that is informative, or else by its name and fields. */
const withoutMessage = (value: object): string => {
  const isError = value instanceof Error
  const own = isError || Array.isArray(value) || !Predicate.isFunction(value.toString) ? "" : String(value)
  if (own !== "" && !own.startsWith("[object ")) return own
  const name = isError ? String(value.name) : (value.constructor?.name ?? "Object")
  const shown = Array.isArray(value) ? value : { ...value }
  // A fetch Response keeps its status behind a getter.
  if (field(value, "status") !== undefined) Object.assign(shown, { status: field(value, "status") })
  if (isError) for (const key of ["_tag", "name", "cause"]) Reflect.deleteProperty(shown, key)
  const fields = fieldsOf(shown, 1)
  return name === "Object" || name === "Array" ? fields : fields === "{}" ? name : `${name} ${fields}`
}

const withMessage = (value: object, message: string): string => {
  const code = field(value, "code")
  const addsSomething = (Predicate.isString(code) || Predicate.isNumber(code)) && !message.includes(String(code))
  return addsSomething ? `${message} (code ${code})` : message
}

const describe = (thrown: unknown, depth: number): string => {
  if (!Predicate.isObjectOrArray(thrown)) return Predicate.isFunction(thrown) ? inspect(thrown) : String(thrown)
  const message = field(thrown, "message")
  const text = Predicate.isString(message) && message !== "" ? withMessage(thrown, message) : withoutMessage(thrown)
  const cause = thrown instanceof AggregateError ? thrown.errors[0] : field(thrown, "cause")
  if (cause === undefined || cause === thrown || depth >= MAX_DEPTH) return text
  const why = describe(cause, depth + 1)
  return text.includes(why) ? text : `${text}: ${why}`
}

/** A thrown value as one bounded piece of text, with its code and causes. It never throws. */
export const messageOf = (thrown: unknown): string => {
  try {
    const text = describe(thrown, 0)
    return text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH)}...` : text
  } catch {
    return "a value that cannot be described, because reading it throws"
  }
}
