/** Runs an effect in simulated time, which jumps from one timer to the next. Nothing in it depends on the machine. */
import { Clock, Context, Duration, Effect, Exit, Random, type Scope, Scheduler } from "effect"

interface Sleeper {
  readonly at: number
  wake: (() => void) | undefined
}

/** Keeps the list latest first, so that the next is popped. Sleepers with equal times wake in the order they came. */
const insert = (sleepers: Array<Sleeper>, sleeper: Sleeper): void => {
  let [low, high] = [0, sleepers.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if ((sleepers[middle]?.at ?? 0) > sleeper.at) low = middle + 1
    else high = middle
  }
  sleepers.splice(low, 0, sleeper)
}

export const simulate = <A, E>(seed: string, effect: Effect.Effect<A, E, Scope.Scope>): A => {
  let time = 0
  const sleepers: Array<Sleeper> = []
  const tasks: Array<() => void> = []
  const flush = (): void => {
    while (tasks.length > 0) for (const task of tasks.splice(0)) task()
  }
  const dispatcher = { scheduleTask: (task: () => void) => void tasks.push(task), flush }
  const nanos = (): bigint => BigInt(Math.round(time * 1e6))
  const clock: Clock.Clock = {
    currentTimeMillisUnsafe: () => time,
    currentTimeMillis: Effect.sync(() => time),
    currentTimeNanosUnsafe: nanos,
    currentTimeNanos: Effect.sync(nanos),
    monotonicTimeNanosUnsafe: nanos,
    monotonicTimeNanos: Effect.sync(nanos),
    sleep: (duration) =>
      Effect.callback((resume) => {
        const sleeper: Sleeper = { at: time + Duration.toMillis(duration), wake: () => resume(Effect.void) }
        insert(sleepers, sleeper)
        return Effect.sync(() => void (sleeper.wake = undefined))
      })
  }
  const context = Context.make(Clock.Clock, clock).pipe(
    Context.add(Scheduler.Scheduler, {
      executionMode: "async",
      shouldYield: () => false,
      makeDispatcher: () => dispatcher
    })
  )

  const fiber = Effect.runForkWith(context)(Random.withSeed(Effect.scoped(effect), seed))
  for (;;) {
    flush()
    const exit = fiber.pollUnsafe()
    if (exit !== undefined) return Exit.isSuccess(exit) ? exit.value : Effect.runSync(exit)
    const next = sleepers.pop()
    if (next === undefined) throw new Error("The simulation is waiting for something that is not a timer.")
    time = next.at
    next.wake?.()
  }
}
