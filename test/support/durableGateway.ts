import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { clientOf } from "../../packages/gateway/test/durable/support.ts"
import { eventually } from "./http.ts"
import { scratchFolder, seawall } from "./process.ts"

export * from "../../packages/gateway/test/durable/support.ts"

/** A gateway's file, with one durable route. */
export const durableFile = (target, top, durable = true) => {
  const file = join(scratchFolder(), "seawall.json")
  const routes = [{ path: "/", pool: "main", durable }]
  const pools = { main: { targets: [target.url ?? target] } }
  writeFileSync(file, JSON.stringify({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", pools, routes, ...top }))
  return file
}

/** `seawall gateway` in a process of its own, once it is serving. */
export const gatewayProcess = async (file, command = seawall) => {
  const process = command("gateway", file)
  const serving = eventually(() =>
    /on (\S+), admin on (\S+)\n/.exec(process.output.stdout + process.output.stderr).slice()
  )
  const failed = process.exited.then(({ stderr }) => Promise.reject(new Error(`The gateway exited: ${stderr}`)))
  const [, url, adminUrl] = await Promise.race([serving, failed])
  const stop = (signal) => (process.child.kill(signal), process.exited)
  return { ...process, url, adminUrl, ...clientOf({ url, adminUrl }), stop }
}
