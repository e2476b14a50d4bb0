import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer } from "effect"
import { runStoreContract } from "../eventStore/contract.ts"
import { temporaryPath } from "./support.ts"

runStoreContract("SQLite", Layer.unwrap(Effect.map(temporaryPath, (path) => SqliteStore.layer({ path }))))
