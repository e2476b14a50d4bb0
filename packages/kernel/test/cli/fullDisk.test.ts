import * as fs from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { launch, scratchFolder } from "../../../../test/support/process.ts"
import { onStore } from "../../../../test/support/runsCommand.ts"

it.skipIf(process.platform === "win32")(
  "seawall-kernel runs reads and writes a store whose checkpoint filled the disk",
  async () => {
    const { path, json, text } = onStore(join(scratchFolder(), "runs.db"))
    const writer = [process.execPath, "--conditions=seawall-source", "packages/kernel/test/sqlite/fixtures/writer.ts"]
    const filling = launch("sh", ["-c", 'ulimit -f 12288 && exec "$@"', "sh", ...writer, "grow", path, "1000"])
    const [acknowledged, last] = (await filling.exited).stdout.trimEnd().split("\n").slice(-2)
    expect([last, fs.statSync(path).size]).toEqual(['"full"', 12_288 * 512])

    expect((await json("list")).runs).toMatchObject([{ id: "a", seq: Number(acknowledged) }])
    await text("prune", "--older-than", "1d")
    expect(fs.existsSync(`${path}-wal`)).toBe(false)
    expect((await json("list")).runs).toMatchObject([{ id: "a", seq: Number(acknowledged) }])
  }
)
