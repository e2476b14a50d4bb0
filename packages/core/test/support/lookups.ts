import { Effect, Metric, Tracer } from "effect"

/** A lookup that takes `millis`, returns `v1`, `v2` and so on, and counts how its runs ended. */
export const counted = (millis = 100) => {
  const runs = { started: 0, stopped: 0, finished: 0 }
  const lookup = Effect.suspend(() => {
    const value = `v${++runs.started}`
    return Effect.sleep(millis).pipe(
      Effect.onInterrupt(() => Effect.sync(() => runs.stopped++)),
      Effect.map(() => (runs.finished++, value))
    )
  })
  return { lookup, runs }
}

/** The attributes that an effect leaves on its caller's span, however it ends. */
export const attributesOf = (effect) =>
  Effect.useSpan("caller", (span) =>
    Effect.exit(effect).pipe(
      Effect.provideService(Tracer.ParentSpan, span),
      Effect.map(() => Object.fromEntries(span.attributes))
    )
  )

/** The labels and the value of each series of a metric. */
export const seriesOf = (name) =>
  Effect.map(Metric.snapshot, (all) =>
    all.filter(({ id }) => id === name).map(({ attributes, state }) => [attributes, state.count ?? state.value])
  )
