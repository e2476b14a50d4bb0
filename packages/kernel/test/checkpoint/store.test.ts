import { CheckpointStore } from "@seawall/kernel"
import { Layer } from "effect"
import { storeContract } from "./storeContract.ts"

storeContract("memory", (options) => Layer.effect(CheckpointStore.CheckpointStore, CheckpointStore.makeMemory(options)))
