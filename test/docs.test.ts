import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { existsSync, globSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { basename, dirname, join } from "node:path"
import { expect, it } from "vitest"
import { node, root, scratchFolder, typeErrors } from "./support/process.ts"

const pages = globSync(["*.md", "docs/**/*.md", "packages/*/README.md", "examples/*/README.md"], { cwd: root })
const read = (page) => readFileSync(join(root, page), "utf8")
const blocks = (text, language) =>
  Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, "gms")), ([, code]) => code)

/** A page's relative links, each with the file that it leads to, as a path from the root. */
const linksIn = (page) =>
  Array.from(read(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]*))?\)/g), ([link, path, anchor]) => ({
    link,
    file: path === "" ? page : join(dirname(page), path),
    anchor
  }))

/** A folder inside the checkout, where imports resolve as they do for a user. */
const snippetFolder = () => {
  const parent = join(root, ".scratch")
  mkdirSync(parent, { recursive: true })
  return scratchFolder(parent)
}

it("every TypeScript block in the manual and in the sources' comments compiles", async () => {
  const comments = globSync("packages/*/src/**/*.ts", { cwd: root }).map((file) => [
    file,
    read(file).replace(/^ *\* ?/gm, "")
  ])
  const folder = snippetFolder()
  let count = 0
  for (const [page, text] of [...pages.map((page) => [page, read(page)]), ...comments]) {
    for (const [index, code] of blocks(text, "ts").entries()) {
      // A block that begins with its file's name can be imported by the others on its page.
      const file = join(folder, page, /^\/\/ ([\w-]+\.ts)\b/.exec(code)?.[1] ?? `block-${index + 1}.ts`)
      mkdirSync(dirname(file), { recursive: true })
      writeFileSync(file, code)
      count++
    }
  }
  const tsconfig = { extends: "../../tsconfig.json", compilerOptions: { noUnusedLocals: false }, include: ["."] }
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(tsconfig))
  expect(count).toBeGreaterThan(30)
  expect(await typeErrors(folder)).toBe("")
})

it("the README's example runs", async () => {
  const file = join(snippetFolder(), "example.ts")
  writeFileSync(file, blocks(read("README.md"), "ts")[0])
  expect(await node([file]).exited).toMatchObject({ code: 0, stdout: "paid order-1\n" })
})

it("the first kernel in the manual runs, and pays only once when it is run again", async () => {
  const cwd = snippetFolder()
  writeFileSync(join(cwd, "example.ts"), blocks(read("docs/runs/README.md"), "ts")[0])
  expect((await node(["example.ts"], { cwd }).exited).stdout).toMatch(/Paying 2500 under the key [0-9a-f]{32}\npaid\n$/)
  expect(await node(["example.ts"], { cwd }).exited).toMatchObject({ code: 0, stdout: "paid\n" })
})

it.each(["docs/gateway/README.md", "packages/gateway/README.md"])("the gateway's file in %s loads", async (page) => {
  const file = join(scratchFolder(), "seawall.yaml")
  writeFileSync(file, blocks(read(page), "yaml")[0])
  expect(Object.keys((await Effect.runPromise(Gateway.load(file))).pools)).toContain("payments")
})

it("every link in the manual leads to a file and a heading that exist", () => {
  const anchors = (file) =>
    Array.from(read(file).matchAll(/^#+ (.*)$/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-")
    )
  const exists = ({ file, anchor }) =>
    existsSync(join(root, file)) && (anchor === undefined || anchors(file).includes(anchor))
  const broken = pages.flatMap((page) => linksIn(page).flatMap((to) => (exists(to) ? [] : [`${page} ${to.link}`])))
  expect(broken).toEqual([])
})

it("the index links to every page of the manual", () => {
  const index = "docs/README.md"
  const linked = new Set([index, ...linksIn(index).map(({ file }) => file)])
  const manual = pages.filter((page) => page.startsWith("docs/"))
  expect(manual).toContain(index)
  expect(manual.filter((page) => !linked.has(page))).toEqual([])
})

it("these tests read every page in the repository, except the generated API reports", () => {
  const exclude = (path) => path === "api" || basename(path) === "node_modules"
  expect(pages.toSorted()).toEqual(globSync("**/*.{md,mdx,markdown}", { cwd: root, exclude }).toSorted())
})

it("every source file and folder that CONTRIBUTING.md names exists", () => {
  const folders = [".", ...globSync("packages/*/{.,src,src/internal,test}", { cwd: root })]
  const paths = Array.from(read("CONTRIBUTING.md").matchAll(/`([\w./-]+(?:\.ts|\/))`/g), ([, path]) => path)
  const missing = paths.filter((path) => !folders.some((folder) => existsSync(join(root, folder, path))))
  expect(paths.length).toBeGreaterThan(40)
  expect(missing).toEqual([])
})
