/** Finds the `Redacted` values of a schema that would be stored without the mark of a secret, and so be shown. */
import type * as Schema from "effect/Schema"
import type { AST } from "effect/SchemaAST"
import { representationOf } from "../../json.ts"

const partsOf = (ast: AST): ReadonlyArray<AST> => {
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

/** A function can make a schema that has no end. */
const MOST_NODES = 10_000

/** Whether a node passes a test, or any that `next` leads to. */
const reaches = (root: AST, next: (ast: AST) => ReadonlyArray<AST>, test: (ast: AST) => boolean): boolean => {
  const seen = new Set([root])
  for (const ast of seen) {
    if (test(ast)) return true
    if (seen.size < MOST_NODES) for (const part of next(ast)) seen.add(part)
  }
  return false
}

const isRedacted = (ast: AST): boolean => representationOf(ast) === "effect/schema/Redacted"

const isMark = (ast: AST): boolean =>
  ast._tag === "Objects" && ast.propertySignatures.length === 1 && ast.propertySignatures[0]?.name === "$secret"

/** One step towards what is stored, stopping at a mark. */
const towardsStored = (ast: AST): ReadonlyArray<AST> => {
  const link = ast.encoding?.at(-1)
  return link === undefined ? (isMark(ast) ? [] : partsOf(ast)) : [link.to]
}

/** A transformation can put a secret anywhere, so one that keeps a mark is believed. One that keeps none is not. */
const losesMark = (ast: AST): boolean =>
  ast.encoding === undefined
    ? isRedacted(ast)
    : reaches(ast, partsOf, isRedacted) && !reaches(ast, towardsStored, isMark)

/** What is wrong with a kernel's schema, if it would store a `Redacted` for all to see. */
export const findUnwrappedRedacted = ({ ast }: Schema.Top): string | undefined =>
  reaches(ast, towardsStored, losesMark)
    ? "has a Redacted that timelines would show. Use Kernel.secret(schema) in its place, or around what holds it"
    : undefined
