/** A long numeric job as an actor. Kill it at any moment and run it again: it goes on from its last checkpoint. */
import { parseArgs } from "node:util"
import { NodeRuntime } from "@effect/platform-node"
import { Actor, Checkpoint, CheckpointManager } from "@seawall/kernel"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { Console, Effect, Layer } from "effect"
import { advance, digest, makePond } from "./simulation.ts"

const usage = (problem: string): never => {
  console.error(`${problem}\nUsage: wave [--directory FOLDER] [--size CELLS] [--steps COUNT] [--interval MILLISECONDS]`)
  return process.exit(2)
}

const readFlags = () => {
  try {
    return parseArgs({
      options: {
        directory: { type: "string", default: ".wave" },
        size: { type: "string", default: "512" },
        steps: { type: "string", default: "20000" },
        interval: { type: "string", default: "1000" }
      }
    }).values
  } catch (error) {
    return usage(error instanceof Error ? error.message : String(error))
  }
}

const flags = readFlags()
const whole = (flag: "size" | "steps" | "interval", least: number, most = Number.MAX_SAFE_INTEGER): number => {
  const value = Number(flags[flag])
  if (Number.isInteger(value) && value >= least && value <= most) return value
  return usage(`--${flag} must be a whole number from ${least} to ${most}.`)
}
const size = whole("size", 8, 4096)
const steps = whole("steps", 1)
const interval = whole("interval", 1)

class Wave extends Actor.Service<Wave>()("wave", {
  state: Actor.customState({
    initial: () => makePond(size),
    checkpoint: (pond) =>
      Checkpoint.make({ kernelType: "wave", currentStep: pond.step, gridSize: [size, size, 1] }).pipe(
        Checkpoint.addMemory("current", pond.current),
        Checkpoint.addMemory("previous", pond.previous),
        Checkpoint.addMemory("seed", pond.seed)
      ),
    restore: (checkpoint, readInto) => {
      const pond = makePond(size)
      pond.step = Number(checkpoint.metadata.currentStep)
      readInto("current", pond.current)
      readInto("previous", pond.previous)
      readInto("seed", pond.seed)
      return pond
    }
  }),
  handlers: (pond) => ({
    // Checkpoints are taken between messages, so each message is a short piece of the job.
    advance: (count: number) =>
      Effect.sync(() => {
        for (let done = 0; done < count && pond.step < steps; done++) advance(pond)
        return pond.step
      }),
    step: () => Effect.sync(() => pond.step),
    digest: () => Effect.sync(() => digest(pond))
  })
}) {}

const showProgress = (step: number) =>
  Effect.sync(() => {
    const line = `Step ${step} of ${steps} (${Math.floor((100 * step) / steps)}%)`
    process.stdout.write(process.stdout.isTTY && step < steps ? `${line}\r` : `${line}\n`)
  })

const program = Effect.gen(function* () {
  let step = yield* Wave.call("step")
  yield* Console.log(step === 0 ? "Starting at step 0" : `Resuming at step ${step}`)
  while (step < steps) yield* showProgress((step = yield* Wave.call("advance", 10)))
  yield* Console.log(`Digest at step ${step}: ${yield* Wave.callDurable("digest")}`)
})

const Checkpoints = CheckpointManager.layer({ interval, keep: 2 }).pipe(
  Layer.provide(FileCheckpointStore.layer({ directory: flags.directory }))
)

program.pipe(
  Effect.provide(Layer.provide(Wave.layer, Checkpoints)),
  Effect.tapError((error) => Console.error(error.message)),
  Effect.tapDefect((defect) => Console.error(defect)),
  NodeRuntime.runMain({ disableErrorReporting: true })
)
