import { Checkpoint } from "@seawall/kernel"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, describe, expect, it } from "vitest"
import { samples } from "../checkpoint/ringkernel.ts"

const folder = fs.mkdtempSync(join(tmpdir(), "seawall-checkpoint-command-"))
afterAll(() => fs.rmSync(folder, { recursive: true }))

const bin = join(import.meta.dirname, "../../bin/seawall-kernel.js")
const checkpoint = (...args) =>
  new Promise((resolve) =>
    execFile(
      process.execPath,
      ["--conditions=seawall-source", bin, "checkpoint", ...args],
      { cwd: folder },
      (error, stdout, stderr) =>
        resolve({
          code: error?.code ?? 0,
          stdout,
          stderr,
          json: () =>
            stdout
              .trim()
              .split("\n")
              .map((line) => JSON.parse(line))
        })
    )
  )

const write = (name, contents, edit = (file) => file) =>
  fs.writeFileSync(join(folder, name), edit(Effect.runSync(Checkpoint.encode(contents))))
const region = (name, ...values) => Checkpoint.addMemory(name, Uint8Array.from(values))
const idOf = (name) => String(Checkpoint.addMemory(Checkpoint.make(), name, new Uint8Array()).chunks[0].id)

const first = Checkpoint.make({ kernelId: "sim", currentStep: 2n ** 64n - 1n, custom: { gone: "1" } }).pipe(
  region("a", 1),
  region("b", 2),
  region("c", 3)
)
const second = Checkpoint.make({ kernelId: "sim", currentStep: 2 }).pipe(
  region("b", 2),
  region("a", 1, 1),
  region("d", 4)
)
const delta = Effect.runSync(Checkpoint.delta(first, second))
const rude = "\u001b[2J\u009b\u007f\r\n\u202e"
write("first.rkcp", first)
write("second.rkcp", second)
write("delta.rkcp", delta)
write("misfit.rkcp", { ...delta, chunks: second.chunks.slice(0, 2) })
write("short.rkcp", first, (file) => file.subarray(0, 100))
write("altered.rkcp", first, (file) => file.with(-1, 99))
write(
  "rude.rkcp",
  Checkpoint.make({
    kernelId: rude,
    kernelType: rude,
    custom: new Map([
      [rude, rude],
      ["__proto__", "x"]
    ]),
    createdAtMicros: 2n ** 64n - 1n
  })
)

describe("seawall-kernel checkpoint", () => {
  it("inspect prints the digest, metadata and chunks as JSON, with 64-bit values exact", async () => {
    const { code, json } = await checkpoint("inspect", "--format", "json", "first.rkcp", "delta.rkcp")
    expect(code).toBe(0)
    expect(json()).toMatchObject([
      {
        kind: "full",
        contentDigest: Checkpoint.contentDigest(first),
        metadata: { kernelId: "sim", currentStep: "18446744073709551615", custom: { gone: "1" } },
        chunks: ["a", "b", "c"].map((name) => ({ type: 5, id: idOf(name), uncompressedSize: 1 }))
      },
      { kind: "delta" }
    ])
  })

  it("no control character of a file or of its name reaches the terminal", async () => {
    const text = await checkpoint("inspect", "rude.rkcp", `missing${rude}`)
    const json = await checkpoint("inspect", "--format", "json", "rude.rkcp")
    const diff = await checkpoint("diff", "first.rkcp", "rude.rkcp")
    for (const output of [text.stdout, text.stderr, json.stdout, diff.stdout]) {
      expect(output).toContain("\\u001b[2J\\u009b")
      expect(output.replaceAll("\n", "")).toMatch(/^[ -~]+$/)
    }
    expect(text.stderr.trim().split("\n")).toHaveLength(1)
    expect(Object.entries(json.json()[0].metadata.custom)).toEqual([
      [rude, rude],
      ["__proto__", "x"]
    ])
  })

  it("a bad file exits non-zero with the reason and no stack trace, and the rest are still read", async () => {
    const { code, stdout, stderr } = await checkpoint(
      "inspect",
      "short.rkcp",
      "altered.rkcp",
      "none",
      ".",
      bin,
      "first.rkcp"
    )
    expect([code, stdout]).toEqual([1, expect.stringMatching(/kernel id +"sim"/)])
    const reasons = [
      /^short.rkcp: .*truncated/,
      /^altered.rkcp: .*checksum/,
      /no such file/,
      /a folder/,
      /not a checkpoint/
    ]
    expect(stderr.trim().split("\n")).toEqual(reasons.map((reason) => expect.stringMatching(reason)))
    expect(await checkpoint("diff", "--max-bytes", "10", "first.rkcp", "first.rkcp")).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining("--max-bytes")
    })
  })

  it("verify applies a delta to its base, and says when it had none", async () => {
    const { code, stdout, json } = await checkpoint(
      "verify",
      "--format",
      "json",
      "delta.rkcp",
      "first.rkcp",
      "misfit.rkcp",
      "short.rkcp"
    )
    expect([code, json()], stdout).toMatchObject([
      1,
      [
        { ok: true, base: "first.rkcp" },
        { ok: true, kind: "full" },
        { ok: false, reason: "wrongBase" },
        { ok: false, reason: "truncated" }
      ]
    ])
    expect(await checkpoint("verify", "delta.rkcp")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("was not given")
    })
  })

  it("diff reports what was added, removed, changed and moved, also through a delta", async () => {
    for (const to of ["second.rkcp", "delta.rkcp"]) {
      const [report] = (await checkpoint("diff", "--format", "json", "first.rkcp", to)).json()
      expect(report).toEqual({
        from: "first.rkcp",
        to,
        deltaApplied: to === "delta.rkcp",
        comparedAsStored: [],
        identical: false,
        reordered: true,
        metadata: [
          { field: "currentStep", from: "18446744073709551615", to: "2" },
          { field: "custom.gone", from: "1", to: null }
        ],
        chunks: [
          { change: "changed", type: 5, id: idOf("a"), fromSize: 1, toSize: 2 },
          { change: "removed", type: 5, id: idOf("c"), fromSize: 1, toSize: null },
          { change: "added", type: 5, id: idOf("d"), fromSize: null, toSize: 1 }
        ]
      })
    }
    expect(await checkpoint("diff", "first.rkcp", "first.rkcp")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("the same")
    })
  })

  it("names --max-bytes when a small file would decompress to more than the limit", async () => {
    const large = Checkpoint.addMemory(Checkpoint.make(), "zeros", new Uint8Array(100_000))
    fs.writeFileSync(join(folder, "zstd.rkcp"), Effect.runSync(Checkpoint.encode(large, { compression: "zstd" })))
    expect(await checkpoint("verify", "--max-bytes", "10KB", "zstd.rkcp")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(
        /^zstd.rkcp: The checkpoint takes 100\d+ bytes.* Raise --max-bytes if that is expected\.\n$/
      )
    })
  })

  it.each(Object.keys(samples))("inspect reports ringkernel's file %s as ringkernel does", async (name) => {
    const { bytes, sha256, contentDigest, createdAtMicros, metadata, chunks } = samples[name]
    const { currentStep, hlc, custom } = metadata
    fs.writeFileSync(join(folder, `ringkernel-${name}.rkcp`), bytes)
    const [report] = (await checkpoint("inspect", "--format", "json", "--data", `ringkernel-${name}.rkcp`)).json()
    expect(report).toMatchObject({
      sha256,
      contentDigest,
      fileLength: bytes.length,
      header: { createdAtMicros: String(createdAtMicros), chunkCount: chunks.length, totalSize: bytes.length - 8 },
      metadata: {
        ...metadata,
        currentStep: String(currentStep),
        hlc: { physical: String(hlc.physical), logical: String(hlc.logical), nodeId: String(hlc.nodeId) },
        custom: Object.fromEntries(custom),
        customKeyOrderOnDisk: [...custom.keys()]
      },
      chunks: chunks.map(({ type, flags, id, data }) => ({
        type,
        flags,
        id: String(id),
        uncompressedSize: data.length,
        compressedSize: data.length,
        dataHex: Buffer.from(data).toString("hex")
      }))
    })
  })
})
