import { type InvalidOptions, Reconnect } from "@seawall/core"
import { Effect, type Scope } from "effect"
import { expectTypeOf } from "vitest"

interface Socket {
  readonly send: (text: string) => Effect.Effect<number, "reset", "Codec">
}

declare const connect: Effect.Effect<Socket, "refused" | "denied", "Network" | Scope.Scope>
const isConnectionError = (error: unknown) => error === "reset"

// The services of `connect` are required of the maker, and its errors go to callers.
const made = Reconnect.make({
  name: "r",
  connect,
  isConnectionError,
  shouldRetryConnect: (error) => {
    expectTypeOf(error).toEqualTypeOf<"refused" | "denied">()
    return error === "refused"
  }
})
expectTypeOf(made).toEqualTypeOf<
  Effect.Effect<Reconnect.Reconnect<Socket, "refused" | "denied">, InvalidOptions, "Network" | Scope.Scope>
>()

export const calls = Effect.map(made, (line) => {
  expectTypeOf(line.use((socket) => socket.send("hello"), { rerun: true })).toEqualTypeOf<
    Effect.Effect<number, "refused" | "denied" | "reset", "Codec">
  >()
  // @ts-expect-error The function takes another type of connection.
  line.use((port: number) => Effect.succeed(port))
  // @ts-expect-error The connection cannot be swapped in place.
  line.reconfigure({ connect })
})

// @ts-expect-error There is no default for which errors are connection errors.
Reconnect.make({ name: "r", connect })
// @ts-expect-error A misspelt option.
Reconnect.make({ name: "r", connect, isConnectionError, maxAtempts: 3 })
