/** `gateway.ts FILE` serves a gateway. It sends its parent its addresses, and then its heap whenever it is asked. */
import { Gateway } from "@seawall/gateway"
import { Effect, Logger } from "effect"
import { lasting } from "../../harness/lasting.ts"
import { liveMegabytes } from "../../harness/memory.ts"

// The faults make many warnings. An error is the gateway's own.
const errorsOnly = Logger.make(({ logLevel, message, cause }) => {
  if (logLevel === "Error" || logLevel === "Fatal") console.error(message, String(cause))
})

const gateway = Gateway.makeFromFile(process.argv[2] ?? "")
const { url, adminUrl } = await lasting(Effect.provide(gateway, Logger.layer([errorsOnly])))
process.on("message", () => process.send?.(liveMegabytes())).on("disconnect", () => process.exit())
process.send?.({ url, adminUrl })
