/** Seawall as users get it: packed or cloned, and installed outside this checkout. npm needs its registry for this. */
import { execFile } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { pathToFileURL } from "node:url"
import { promisify } from "node:util"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { certificates } from "./support/certificates.ts"
import { eventually, rawClient, send, upstream } from "./support/http.ts"
import { postgresForTest } from "./support/postgres.ts"
import { launch, root } from "./support/process.ts"
import { describeWith } from "./support/programs.ts"

const LONG = 20 * 60_000
const names = ["core", "kernel", "gateway"]
const manifest = (folder) => JSON.parse(fs.readFileSync(join(root, folder, "package.json"), "utf8"))
const locked = (name) => `${name}@${manifest(`node_modules/${name}`).version}`

// `npm test` tells its children which project they are in, and they must not think that it is this one.
const outside = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package_|lifecycle_|command|config_(local_prefix|call|allow_scripts))/.test(name))
    .map((name) => [name, undefined])
)
const run = (cwd, program, ...args) =>
  promisify(execFile)(program, args, {
    cwd,
    env: { ...process.env, ...outside, NO_COLOR: "1" },
    maxBuffer: 2 ** 26
  }).then(
    ({ stdout }) => stdout,
    ({ message, stdout }) => Promise.reject(new Error(`${message}\n${stdout}`))
  )
const npm = (cwd, ...args) => run(cwd, "npm", ...args, "--prefer-offline", "--no-audit", "--no-fund")
const tool = (cwd, name, ...args) => run(cwd, join(root, "node_modules/.bin", name), ...args)

const scratch = fs.mkdtempSync(join(tmpdir(), "seawall-packages-"))
const repository = join(scratch, "repository")
const tarball = (name) => join(scratch, `seawall-${name}-${manifest(`packages/${name}`).version}.tgz`)
afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }), LONG)

/** A repository of the working tree as it is now, with nothing that git ignores. */
beforeAll(async () => {
  const isWanted = (path) =>
    !/(^|[\\/])(node_modules|dist|\.git|\.scratch)$|\.tsbuildinfo$/.test(path.slice(root.length))
  fs.cpSync(root, repository, { recursive: true, filter: isWanted })
  const git = (...args) => run(repository, "git", "-c", "user.name=Test", "-c", "user.email=test@localhost", ...args)
  await git("init")
  await git("add", "--all")
  await git("commit", "--message", "Everything", "--no-verify", "--no-gpg-sign")
}, LONG)

let packed
const pack = () => (packed ??= packOnce())

const packOnce = async () => {
  // What an earlier build left of a source that has since been deleted.
  fs.mkdirSync(join(repository, "packages/core/dist"))
  fs.writeFileSync(join(repository, "packages/core/dist/deleted.js"), "//# sourceMappingURL=deleted.js.map\n")
  await npm(repository, "ci")
  await npm(repository, "pack", ...names.map((name) => `--workspace=packages/${name}`), "--pack-destination", scratch)
  return names.map(tarball)
}

/** The registry's `latest` tag is whichever Node was published last, which may be a patch of an older line. */
const newestNode = async () => {
  const versions = JSON.parse(
    await run(scratch, "npm", "view", `node@>=${manifest("node_modules/node").version}`, "version", "--json")
  )
  return [versions]
    .flat()
    .toSorted(new Intl.Collator("en", { numeric: true }).compare)
    .at(-1)
}

/** Installs a version of Node in a folder, and returns the path of its program. */
const installNode = async (folder, version) => {
  fs.mkdirSync(folder)
  fs.writeFileSync(join(folder, "package.json"), JSON.stringify({ private: true, allowScripts: { node: true } }))
  // Not `--prefer-offline`, with which npm would not find a version that is newer than its cache.
  await run(folder, "npm", "install", `node@${version}`, "--no-audit", "--no-fund")
  const program = join(folder, "node_modules/.bin/node")
  expect(await run(folder, program, "--version")).toBe(`v${version}\n`)
  return program
}

const consumer = (file) => fs.readFileSync(join(root, "test/fixtures/consumer", file), "utf8")

const subpaths = (folder) =>
  Object.keys(manifest(folder).exports)
    .filter((path) => !/\.json$|bin$/.test(path))
    .map((path) => manifest(folder).name + path.slice(1))

const entries = names.flatMap((name) => subpaths(`packages/${name}`))
const everyEntry = entries.map((entry, index) => `export * as entry${index} from "${entry}"\n`).join("")
const inRootPackage = (text) => text.replaceAll("@seawall/core", "seawall").replaceAll("@seawall/", "seawall/")

it("the root package re-exports every entry point", () => {
  expect(subpaths(".").toSorted()).toEqual(entries.map(inRootPackage).toSorted())
})

describe.each([
  { from: "the three tarballs", sources: pack, rename: (text) => text, scope: "node_modules/@seawall" },
  {
    from: "a git URL",
    sources: async () => [`git+${pathToFileURL(repository)}`],
    rename: inRootPackage,
    scope: "node_modules/seawall/node_modules/@seawall"
  }
])("installed from $from", ({ from, sources, rename, scope }) => {
  const app = join(scratch, from.replaceAll(" ", "-"))
  const write = (file, text) => fs.writeFileSync(join(app, file), text)

  beforeAll(async () => {
    fs.mkdirSync(app)
    write("package.json", JSON.stringify({ private: true, type: "module" }))
    await npm(app, "install", ...(await sources()), locked("effect"), locked("@types/node"))
  }, LONG)

  it("has one copy of effect, and none of the benchmarks' peers", () => {
    const installed = fs.globSync("**/node_modules/*/package.json", { cwd: app }).map(dirname)
    expect(installed.filter((folder) => /node_modules.(effect|cockatiel|fastify)$/.test(folder))).toEqual([
      join("node_modules", "effect")
    ])
  })

  it("has every dependency at a version in its range", { timeout: LONG }, async () => {
    await expect(npm(app, "ls", "--all")).resolves.toContain("@seawall/kernel")
  })

  it.each(names)("has the licence, the README and all that is exported of %s, and no tests", (name) => {
    const { exports, files } = manifest(`packages/${name}`)
    const targets = Object.values(exports).flatMap((to) => (typeof to === "string" ? to : Object.values(to)))
    const folder = join(app, scope, name)
    expect(targets.filter((target) => !fs.existsSync(join(folder, target)))).toEqual([])
    expect(fs.readdirSync(folder).filter((file) => !["node_modules", ...files].includes(file))).toEqual([
      "LICENSE",
      "README.md",
      "package.json"
    ])
    expect(files).not.toContain("test")
  })

  it("has the map of every built file, and the source of every map", () => {
    const missing = fs.globSync(join(app, scope, "*/dist/**/*.{js,ts,map}")).flatMap((file) => {
      const text = fs.readFileSync(file, "utf8")
      const wanted = file.endsWith(".map")
        ? JSON.parse(text).sources
        : (text.match(/(?<=^\/\/# sourceMappingURL=).*/gm) ?? [])
      return wanted.map((path) => join(dirname(file), path)).filter((path) => !fs.existsSync(path))
    })
    expect(missing).toEqual([])
    expect(fs.existsSync(join(app, scope, "core/dist/index.js.map"))).toBe(true)
  })

  it("lets a TypeScript program compile, and run a policy and a kernel", { timeout: LONG }, async () => {
    write("main.ts", rename(everyEntry + consumer("main.ts")))
    const compilerOptions = {
      strict: true,
      target: "es2023",
      module: "nodenext",
      types: ["node"],
      declaration: true,
      outDir: "out"
    }
    write("tsconfig.json", JSON.stringify({ compilerOptions, files: ["main.ts"] }))
    await tool(app, "tsc")
    expect(JSON.parse(await run(app, process.execPath, "out/main.js"))).toEqual({ attempt: 3, result: 42 })
  })

  it(
    "provides an `npx seawall gateway` that proxies a request and serves its dashboard",
    { timeout: LONG },
    async () => {
      const target = await upstream((response) => response.end("paid"))
      write(
        "seawall.yaml",
        `listen: 0\nadmin: 0\npools: { api: { targets: ["${target.url}"] } }\nroutes: [{ path: /, pool: api }]\n`
      )
      const { child, output } = launch("npx", ["--no", "seawall", "gateway", "seawall.yaml"], {
        cwd: app,
        env: outside,
        detached: true
      })
      // npx starts the command through a shell, so the whole group must go.
      onTestFinished(() => void (child.exitCode === null && process.kill(-child.pid, "SIGKILL")))
      await eventually(() => expect(output.stdout, output.stderr).toContain("admin on"))
      const [url, adminUrl] = output.stdout.match(/http:\/\/[\d.:]+/g)

      expect((await send(url, "/orders")).text).toBe("paid")
      const page = await send(adminUrl, "/")
      expect([page.status, page.headers["content-type"]]).toEqual([200, expect.stringContaining("text/html")])
      expect(page.text).toMatch(/<title>Seawall<[^]*<script type="module">[^]*Circuit breaker/)
    }
  )

  it("provides `npx seawall-kernel` beside `npx seawall`", { timeout: LONG }, async () => {
    for (const bin of ["seawall", "seawall-kernel"]) {
      expect(await run(app, "npx", "--no", "--", bin, "runs", "--help")).toContain(`${bin} runs <subcommand>`)
    }
  })

  if (sources !== pack) return
  it.each(names)("has a tarball of %s that publint and attw find clean", { timeout: LONG }, async (name) => {
    expect(await tool(scratch, "publint", "run", "--strict", tarball(name))).toContain("All good")
    await expect(tool(scratch, "attw", tarball(name), "--profile", "esm-only")).resolves.toContain("node16 (from ESM)")
  })

  // Releases of Node differ in their SQLite and their HTTP, and every other test runs on the project's own.
  describe.each([
    { which: "oldest", version: async () => manifest(".").engines.node.replace(">=", "") },
    { which: "newest", version: newestNode }
  ])("on the $which Node", { timeout: 300_000 }, ({ which, version }) => {
    const cwd = join(app, which)
    const start = (program, ...args) => launch(program, args, { cwd, env: { NODE_COMPILE_CACHE: undefined } })
    let node

    beforeAll(async () => {
      fs.mkdirSync(cwd)
      node = await installNode(join(scratch, `${which}-node`), await version())
    }, LONG)

    /** What a program printed, once it has ended well and with no warning. */
    const printedBy = async (...args) => {
      const { code, stdout, stderr } = await start(node, ...args).exited
      expect([code, stderr]).toEqual([0, ""])
      return JSON.parse(stdout)
    }

    it("loads every entry point, and runs a policy and a kernel", async () => {
      write(`${which}/main.ts`, everyEntry + consumer("main.ts"))
      expect(await printedBy("main.ts")).toEqual({ attempt: 3, result: 42 })
    })

    it("finishes the runs of a kernel that filled its store and was killed", async () => {
      write(`${which}/crash.ts`, consumer("crash.ts"))
      const blocks = 12_288
      const killed = await start("sh", "-c", `ulimit -f ${blocks} && exec "$0" crash.ts fill`, node).exited
      expect([killed.code, killed.stderr]).toEqual([null, ""])
      const { started, reason } = JSON.parse(killed.stdout)
      // A checkpoint has stopped at the limit, so the file is whole only together with its WAL.
      expect([reason, fs.statSync(join(cwd, "large.db")).size]).toEqual(["full", blocks * 512])

      const results = Array.from({ length: started }, (_, at) => 2 * (50_000 + at))
      expect(await printedBy("crash.ts", "finish", String(started))).toEqual(results)
    })

    it("has a gateway that proxies a request, delivers a durable one, and stops cleanly", async () => {
      const target = await upstream((response) => response.end("paid"))
      const routes = [
        { path: "/orders", pool: "api" },
        { path: "/receipts", pool: "api", durable: true }
      ]
      const pools = { api: { targets: [target.url] } }
      write(`${which}/seawall.yaml`, JSON.stringify({ listen: "127.0.0.1:0", store: "gateway.db", pools, routes }))
      const { child, output, exited } = start(node, join(app, "node_modules/.bin/seawall"), "gateway", "seawall.yaml")
      await eventually(() => expect(output.stdout, output.stderr).toMatch(/listening on .*\n/))
      const [url] = output.stdout.match(/http:\/\/[\d.:]+/)

      expect((await send(url, "/orders")).text).toBe("paid")
      const { status, headers } = await send(url, "/receipts", { method: "POST", body: "cents=1250" })
      expect(status).toBe(202)
      await eventually(async () => expect((await send(url, headers.location)).text).toContain("paid"))
      child.kill("SIGTERM")
      expect(await exited).toMatchObject({ code: 0, stderr: expect.not.stringMatching(/Warning|WARN|ERROR/) })
    })

    describeWith("openssl", "over TLS", (openssl) => {
      const { authority, issue } = certificates(openssl)

      it("has a gateway that survives a client which floods its pipeline", async () => {
        const pools = { api: { targets: [(await upstream((response) => response.end("paid"))).url] } }
        const config = { listen: "127.0.0.1:0", tls: issue("site").paths, pools, routes: [{ path: "/", pool: "api" }] }
        write(`${which}/tls.yaml`, JSON.stringify(config))
        const { output } = start(node, join(app, "node_modules/.bin/seawall"), "gateway", "tls.yaml")
        await eventually(() => expect(output.stdout, output.stderr).toMatch(/listening on .*\n/))
        const [url] = output.stdout.match(/https:\/\/[\d.:]+/)
        const tls = { ca: authority().pem.cert }

        await rawClient(url, "GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(400), tls).closed
        expect((await send(url, "/", { tls })).text).toBe("paid")
      })
    })
  })
})

describe("with only core, the kernel and effect installed", { timeout: LONG }, () => {
  const app = join(scratch, "kernel-alone")
  const npx = (...args) => run(app, "npx", "--no", "--", "seawall-kernel", ...args)
  const order = ["--module", "order.ts"]

  beforeAll(async () => {
    await pack()
    fs.mkdirSync(app)
    fs.writeFileSync(join(app, "package.json"), JSON.stringify({ private: true, type: "module" }))
    await npm(app, "install", tarball("core"), tarball("kernel"), locked("effect"))
    for (const file of ["order.ts", "shop.ts"]) fs.writeFileSync(join(app, file), consumer(file))
  }, LONG)

  /** Starts a run, approves it with the command, and lets the application finish it. */
  const approveOrder = async (store) => {
    const shop = () => run(app, process.execPath, "shop.ts", store)
    expect(await shop()).toBe("Blocked\n")
    expect(await npx("runs", "list", "--store", store)).toMatch(/^order-1 +order +1 +blocked/m)
    await npx("runs", "signal", "order-1", "approval", "true", "--store", store, ...order)
    expect(await shop()).toBe("Completed\n")
    expect(await npx("runs", "show", "order-1", "--store", store)).toMatch(/^Status +completed "approved"$/m)
    expect(await npx("runs", "verify", "--store", store, ...order)).toMatch(/1 run passed.*decided again/)
  }

  it("has seawall-kernel, and no gateway", async () => {
    expect(fs.readdirSync(join(app, "node_modules/@seawall"))).toEqual(["core", "kernel"])
    expect(await npx("--version")).toBe(`seawall-kernel v${manifest("packages/kernel").version}\n`)
  })

  it("inspects and signals runs in a SQLite file", () => approveOrder("orders.db"))

  it("inspects and signals runs in Postgres, and copies them to a file", async () => {
    const url = await (await postgresForTest()).database()
    await approveOrder(url)
    expect(await npx("runs", "copy", "--from", url, "--to", "copy.db")).toMatch(/^Copied 1 run .* Failed: 0/)
  })

  it("verifies and compares checkpoint files", async () => {
    const fixtures = join(root, "packages/kernel/test/checkpoint/fixtures/v0.1")
    const [full, delta] = Object.entries({ full: "_step_9.", delta: "_step_10_" }).map(([name, part]) => {
      const fixture = fs.readdirSync(fixtures).find((file) => file.includes(part))
      fs.copyFileSync(join(fixtures, fixture), join(app, `${name}.rkcp`))
      return `${name}.rkcp`
    })
    expect(await npx("checkpoint", "verify", full, delta)).toContain("a delta that applies to full.rkcp")
    expect(await npx("checkpoint", "diff", full, delta)).toContain('currentStep: "9" -> "10"')
    expect(await npx("checkpoint", "inspect", full)).toMatch(/kernel id +"wave"/)
  })
})
