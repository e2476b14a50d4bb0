/**
 * Keeps secrets out of timelines and messages. `Kernel.secret` stores each in a wrapper, an object whose only key is
 * `$secret`. This file masks those wrappers, and finds a `Redacted` that a schema would store without one.
 */
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import type { AST } from "effect/SchemaAST"
import { representationOf } from "../../json.ts"

const mask = (value: unknown): unknown => {
  if (Array.isArray(value)) return value.map(mask)
  if (!Predicate.isObject(value)) return value
  const entries = Object.entries(value)
  if (entries.length === 1 && entries[0]?.[0] === "$secret") return "<redacted>"
  return Object.fromEntries(entries.map(([key, item]) => [key, mask(item)]))
}

/** Copies plain data with every secret masked. The cast holds because a secret appears only where any JSON may. */
export const maskSecrets = <A>(value: A): A => mask(value) as A

const childrenOf = (ast: AST): ReadonlyArray<AST> => {
  switch (ast._tag) {
    case "Declaration":
      return ast.typeParameters
    case "Objects":
      return [...ast.propertySignatures, ...ast.indexSignatures].map(({ type }) => type)
    case "Arrays":
      return [...ast.elements, ...ast.rest]
    case "Union":
      return ast.types
    case "Suspend":
      return [ast.thunk()]
    default:
      return []
  }
}

/** Bounds the search, because `Schema.suspend` can generate a schema without end. */
const MAX_NODES = 10_000

/** Whether `root`, or any node reachable from it through `next`, passes `test`. */
const reaches = (root: AST, next: (ast: AST) => ReadonlyArray<AST>, test: (ast: AST) => boolean): boolean => {
  const seen = new Set([root])
  for (const ast of seen) {
    if (test(ast)) return true
    if (seen.size < MAX_NODES) for (const part of next(ast)) seen.add(part)
  }
  return false
}

const isRedacted = (ast: AST): boolean => representationOf(ast) === "effect/schema/Redacted"

const isWrapper = (ast: AST): boolean =>
  ast._tag === "Objects" && ast.propertySignatures.length === 1 && ast.propertySignatures[0]?.name === "$secret"

/** A node's children in the direction of the stored form. The search stops at a wrapper. */
const storedChildrenOf = (ast: AST): ReadonlyArray<AST> => {
  const link = ast.encoding?.at(-1)
  return link === undefined ? (isWrapper(ast) ? [] : childrenOf(ast)) : [link.to]
}

/** A transformation can move a secret anywhere, so it is trusted if its stored form has any wrapper at all. */
const isStoredUnwrapped = (ast: AST): boolean =>
  ast.encoding === undefined
    ? isRedacted(ast)
    : reaches(ast, childrenOf, isRedacted) && !reaches(ast, storedChildrenOf, isWrapper)

/** Returns an error message if the schema would store a `Redacted` without a wrapper. */
export const findUnwrappedRedacted = ({ ast }: Schema.Top): string | undefined =>
  reaches(ast, storedChildrenOf, isStoredUnwrapped)
    ? "has a Redacted that timelines would show. Use Kernel.secret(schema) in its place, or around what holds it"
    : undefined
