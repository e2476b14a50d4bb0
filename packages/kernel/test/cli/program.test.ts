import { readFileSync } from "node:fs"
import { join } from "node:path"
import { Cli } from "@seawall/kernel/cli"
import { describe, expect, it } from "vitest"
import { node, seawallKernel } from "../../../../test/support/process.ts"
import { expectError, onStore } from "../../../../test/support/runsCommand.ts"

describe("seawall-kernel", () => {
  it("prints the package's version, and help that names only itself", async () => {
    const { version } = JSON.parse(readFileSync(join(import.meta.dirname, "../../package.json"), "utf8"))
    expect(await seawallKernel("--version").exited).toEqual({
      code: 0,
      stdout: `seawall-kernel v${version}\n`,
      stderr: ""
    })
    const { code, stdout } = await seawallKernel("--help").exited
    expect([code, stdout]).toEqual([0, expect.stringMatching(/SUBCOMMANDS\n +checkpoint .*\n +runs .*\n$/)])
    expect(stdout.match(/seawall\S*/g)).toEqual(["seawall-kernel"])
    await expectError(seawallKernel("gateway").exited, /"gateway".*See seawall-kernel --help\.$/m)
  })

  it("on a Node that is too old says what it needs", async () => {
    const pretend = `data:text/javascript,Object.defineProperty(process.versions, "node", { value: "22.9.0" })`
    const { exited } = node(["--import", pretend, "packages/kernel/bin/seawall-kernel.js", "--help"])
    await expectError(exited, /^seawall-kernel needs Node 22\.19\.0 or later, and this is Node 22\.9\.0\./)
  })
})

describe("a user's own program", () => {
  const shop = (...args) => node([join(import.meta.dirname, "fixtures/shop.ts"), ...args])

  it("verifies the runs of its kernels with no module, and gives its own name in hints", async () => {
    const { text, runs } = onStore(undefined, shop)
    expect(await text("verify")).toMatch(/18 runs passed, 0 failed\. .*each step was decided again/)
    await expectError(runs("list", "--status", "lost"), /See shop runs list --help/)
  })

  it("prints the error of its own command on one line, without a password from the arguments", async () => {
    await expectError(
      shop("refund", "postgres://me:hush@db/x").exited,
      /^No order is in postgres:\/\/me:\*\*\*@db\/x\.\n/
    )
  })

  it("is told if a kernel is not a kernel", async () => {
    await expect(Cli.runs({ kernels: [{ kernelName: "job" }] })).rejects.toThrow("extend Kernel.Service")
  })
})
