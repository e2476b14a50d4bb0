/** Converts a YAML document to a tree. An alias shares its node, so limits are checked without expanding anything. */
import * as Result from "effect/Result"
import * as Yaml from "yaml"
import { quote, suggest } from "../../options/issues.ts"
import type { ConfigProblem } from "../diagnostics.ts"
import type { Entry, Mapping, Node, Position, Scalar } from "../tree.ts"
import { wildcardAdvice } from "./quoting.ts"
import { MAX_DEPTH, type ParsedYaml, TOO_DEEP } from "./syntax.ts"
import { MAX_CHARACTERS, TOO_MUCH_TEXT, unmask } from "./variables.ts"

interface Tree {
  readonly root: Node
  /** The scalars that may refer to variables. */
  readonly templates: ReadonlyArray<string>
}

/** A node, with its size once every alias in it is expanded. */
interface MeasuredNode {
  readonly node: Node
  readonly values: number
  readonly characters: number
  readonly depth: number
}

const STANDARD_TAG = /^(?:!|tag:yaml\.org,2002:(?:str|int|float|bool|null|map|seq))$/

const scalar = (at: Position, text: string, plain: boolean, lostAfter?: Scalar["lostAfter"]): MeasuredNode => ({
  node: { kind: "scalar", at, text, plain, lostAfter },
  values: 1,
  characters: text.length,
  depth: 0
})

const exceededLimit = ({ values, characters, depth }: MeasuredNode): string | undefined => {
  if (depth > MAX_DEPTH) return TOO_DEEP
  if (values > 200_000) return "the file has more than the limit of 200,000 keys and values, with its aliases expanded"
  return characters > MAX_CHARACTERS ? `the file ${TOO_MUCH_TEXT}` : undefined
}

export const buildTree = (
  { contents, positionOf, text: whole }: ParsedYaml,
  lossy: boolean
): Result.Result<Tree, ReadonlyArray<ConfigProblem>> => {
  const problems: Array<ConfigProblem> = []
  const templates: Array<string> = []
  /** An anchor has no node until its value has been built. */
  const anchors = new Map<string, { measured?: MeasuredNode }>()
  let limitProblem: ConfigProblem | undefined

  const reject = (at: Position, message: string): MeasuredNode => {
    problems.push({ ...at, path: "", message })
    return collection({ kind: "mapping", at, entries: [], merged: [] }, [])
  }

  const collection = (node: Node, parts: ReadonlyArray<MeasuredNode>): MeasuredNode => {
    const measured = { node, values: 1, characters: 0, depth: 1 }
    for (const part of parts) {
      measured.values += part.values
      measured.characters += part.characters
      measured.depth = Math.max(measured.depth, part.depth + 1)
    }
    const message = exceededLimit(measured)
    if (message !== undefined) limitProblem ??= { ...node.at, path: "", message }
    return measured
  }

  const resolveAlias = (name: string, at: Position): MeasuredNode => {
    const anchor = anchors.get(name)
    if (anchor !== undefined) return anchor.measured ?? reject(at, `the alias ${quote(name)} is inside what it names`)
    const wildcard = wildcardAdvice(name)
    if (wildcard !== undefined) return reject(at, wildcard)
    const few = anchors.size > 0 && anchors.size <= 20
    const fix = few ? suggest(name, [...anchors.keys()]) : "put the anchor first, or put quotes around the value"
    return reject(at, `this alias has no anchor above it; ${fix}`)
  }

  const writtenAs = ({ range }: Yaml.ParsedNode): string => (range ? whole.slice(range[0], range[1]) : "")

  /** Why a value is blank, in `token: #abc` or `token: &abc`. */
  const lostAfter = ({ anchor, range, source }: Yaml.Scalar.Parsed): Scalar["lostAfter"] => {
    if (source !== "") return undefined
    return anchor !== undefined ? "&" : /^ *#\S/.test(whole.slice(range[1], range[1] + 8)) ? "#" : undefined
  }

  const buildMapping = (map: Yaml.YAMLMap.Parsed, at: Position): MeasuredNode => {
    const entries: Array<Entry> = []
    const parts: Array<MeasuredNode> = []
    let merged: ReadonlyArray<Mapping> | undefined
    for (const pair of map.items) {
      const key = build(pair.key, at)
      const value = build(pair.value, key.node.at)
      parts.push(key, value)
      if (key.node.kind !== "scalar") {
        reject(key.node.at, "a key must be text; if this is a {{ placeholder }}, it has not been filled in")
      } else if (key.node.text !== "<<") {
        entries.push({ key: key.node.text, at: key.node.at, value: value.node })
      } else {
        const bases = value.node.kind === "list" ? value.node.items : [value.node]
        if (merged !== undefined) reject(key.node.at, "<< is given twice; write <<: [*first, *second]")
        merged = bases.filter((base) => base.kind === "mapping")
        if (merged.length < bases.length) reject(key.node.at, "<< takes a map or a list of maps, as in <<: *defaults")
      }
    }
    return collection({ kind: "mapping", at, entries, merged: merged ?? [], written: writtenAs(map) }, parts)
  }

  const buildContent = (node: Exclude<Yaml.ParsedNode, Yaml.Alias>, at: Position): MeasuredNode => {
    if (node.tag !== undefined && !STANDARD_TAG.test(node.tag)) {
      return reject(at, "a tag, which starts with !, is not supported; remove it, or put quotes around the value")
    }
    if (Yaml.isMap(node)) return buildMapping(node, at)
    if (Yaml.isSeq(node)) {
      const parts = node.items.map((item) => build(item, at))
      return collection({ kind: "list", at, items: parts.map((part) => part.node), written: writtenAs(node) }, parts)
    }
    const text = unmask(node.source)
    if (lossy && text.includes("\uFFFD")) reject(at, `${quote(text)} is not valid UTF-8; save the file as UTF-8`)
    if (text.includes("${")) templates.push(text)
    return scalar(at, text, node.type === "PLAIN" && node.tag?.endsWith(":str") !== true, lostAfter(node))
  }

  const build = (node: Yaml.ParsedNode | null, near: Position): MeasuredNode => {
    if (node === null) return scalar(near, "", true)
    // The map that `[key: value]` implies has no position of its own.
    const at = node.range ? positionOf(node.range[0]) : near
    if (Yaml.isAlias(node)) return resolveAlias(node.source, at)
    if (node.anchor === undefined) return buildContent(node, at)
    const anchor: { measured?: MeasuredNode } = {}
    anchors.set(node.anchor, anchor)
    return (anchor.measured = buildContent(node, at))
  }

  const root = build(contents, positionOf(0)).node
  if (limitProblem !== undefined) return Result.fail([limitProblem])
  return problems.length > 0 ? Result.fail(problems) : Result.succeed({ root, templates })
}
