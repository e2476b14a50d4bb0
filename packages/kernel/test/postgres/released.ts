/** What is in fixtures/postgres-schema-1.sql, as release 0.1 was given it. */
import { appendOf } from "../eventStore/fixtures/appends.ts"

export const appends = [
  appendOf("order-1", 0, ['{"b":1,"a":"é€😀"}', '"\0\ud800"'], { status: "blocked", wakeAt: 1_900_000_000_000 }),
  appendOf("odd\0\udc00", 0, ["{}"], { kernel: "agent", version: 3, status: "completed", finished: true })
]

export const snapshot = { seq: 2, bytes: Uint8Array.of(0, 1, 255) }
