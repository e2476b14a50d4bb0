/** `seawall gateway` as a process of its own. */
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { expect } from "vitest"
import { eventually, send } from "./http.ts"
import { launch as spawn, scratchFolder } from "./process.ts"

/** A file that sends everything to one pool. `top` and `pool` add keys. */
export const configFor = (target, top = "", pool = "") => `
listen: 127.0.0.1:0
admin: 127.0.0.1:0
${top}
pools:
  main: { targets: [${target}], ${pool} }
routes:
  - { path: /, pool: main }
`

/** Starts it on a file with this text. `wrapper` is a command that is to become it, as a shell does with `exec`. */
export const launch = (text, nodeArgs = [], wrapper = []) => {
  const file = join(scratchFolder(), "seawall.yaml")
  writeFileSync(file, text)
  const [command, ...args] = [...wrapper, process.execPath, "--conditions=seawall-source", ...nodeArgs]
  return { ...spawn(command, [...args, "packages/gateway/bin/seawall.js", "gateway", file]), file }
}

export const listening = async (process) => {
  const { output } = process
  const [, url, admin] = await eventually(() =>
    /on (\S+), admin on (\S+)\n/.exec(output.stdout + output.stderr).slice()
  )
  return { ...process, url, admin, logged: (line) => eventually(() => expect(output.stderr).toMatch(line)) }
}

export const serve = (text) => listening(launch(text))

export const unready = (admin) => eventually(async () => expect((await send(admin, "/health/ready")).status).toBe(503))
