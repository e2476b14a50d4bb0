import { spawn } from "node:child_process"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { onTestFinished } from "vitest"

export const root = fileURLToPath(new URL("../..", import.meta.url))

/** Whether a gateway with the default limits logs this warning depends on the machine's `ulimit -Hn`. */
export const DESCRIPTOR_WARNING = /^.*limits\.maxConnections is 10000,.*\n?/gm

/** Starts a program, which is killed when the test ends. `output` grows as it prints, and `exited` resolves to all of it. */
export const launch = (command, args, options = {}) => {
  const child = spawn(command, args, { cwd: root, ...options, env: { ...process.env, NO_COLOR: "1", ...options.env } })
  const output = { stdout: "", stderr: "" }
  for (const stream of ["stdout", "stderr"])
    child[stream].setEncoding("utf8").on("data", (text) => (output[stream] += text.replace(DESCRIPTOR_WARNING, "")))
  const exited = new Promise((resolve, reject) =>
    child.on("error", reject).on("close", (code) => resolve({ code, ...output }))
  )
  onTestFinished(() => void child.kill("SIGKILL"))
  return { child, output, exited }
}

/** Starts Node on a file that uses the packages' sources. */
export const node = (args, options) => launch(process.execPath, ["--conditions=seawall-source", ...args], options)

export const seawall = (...args) => node(["packages/gateway/bin/seawall.js", ...args])

export const seawallKernel = (...args) => node(["packages/kernel/bin/seawall-kernel.js", ...args])

/** What the type checker has to say about a project, which is nothing if it compiles. */
export const typeErrors = async (project) => {
  const { code, stdout, stderr } = await launch(join(root, "node_modules/.bin/tsc"), ["--project", project]).exited
  return code === 0 ? "" : `exit ${code}\n${stdout}${stderr}`
}

/** A folder that is removed when the test ends. */
export const scratchFolder = (parent = tmpdir()) => {
  const folder = mkdtempSync(join(parent, "seawall-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}
