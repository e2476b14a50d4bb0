/** Each thing that can grow, at a large size and at a tenth of it. */
import type { Contender, Figures, Suite, Target } from "../harness/suite.ts"

interface Subject {
  readonly name: string
  readonly size: number
  /** Those with a target: a time ("µs", "ms"), the memory for each item ("bytes"), or a heap that must not grow ("MB"). */
  readonly measures: ReadonlyArray<string>
  readonly load: () => Promise<(size: number) => Promise<Figures>>
}

const subjects: ReadonlyArray<Subject> = [
  {
    name: "bulkhead queue",
    size: 100_000,
    measures: ["µs to enqueue", "µs to cancel", "µs to drain", "bytes a waiter", "MB when empty again"],
    load: async () => (await import("./growth/queue.ts")).queue
  },
  {
    name: "rate limiter keys",
    size: 1_000_000,
    measures: ["µs to add", "µs to use", "µs to replace", "bytes a key"],
    load: async () => (await import("./growth/keys.ts")).limiterKeys
  },
  {
    name: "cache keys",
    size: 1_000_000,
    measures: ["µs to add", "µs to use", "µs to replace", "bytes a key"],
    load: async () => (await import("./growth/keys.ts")).cacheKeys
  },
  {
    name: "a plain Map's keys",
    size: 1_000_000,
    measures: [],
    load: async () => (await import("./growth/keys.ts")).mapKeys
  },
  {
    name: "keyed stack keys",
    size: 1_000_000,
    measures: ["µs a new key", "MB at the end"],
    load: async () => (await import("./growth/keys.ts")).stackKeys
  },
  {
    name: "waiting runs",
    size: 100_000,
    measures: ["µs to start", "µs to signal and finish", "ms for a worker to start", "MB with all waiting"],
    load: async () => (await import("./growth/runs.ts")).waitingRuns
  },
  {
    name: "events",
    size: 1_000_000,
    measures: ["µs to append", "µs to read the status", "µs to verify an event", "MB at most, verifying"],
    load: async () => (await import("./growth/events.ts")).events
  },
  {
    name: "routes",
    size: 1000,
    measures: [
      "µs of CPU a request",
      "µs a route to start",
      "µs a route to reload",
      "µs a route to scrape",
      "bytes a route"
    ],
    load: async () => (await import("./growth/routes.ts")).routes
  }
]

const label = (name: string, size: number): string => `${name}: ${size.toLocaleString("en")}`

export const suite: Suite = {
  title: "time for each operation, and memory, at ten times the size",
  rounds: 1,
  contenders: Object.fromEntries(
    subjects.flatMap(({ name, size, load }) =>
      [size / 10, size].map((each): [string, Contender] => [
        label(name, each),
        { run: async () => (await load())(each) }
      ])
    )
  ),
  targets: (median) =>
    subjects.flatMap(({ name, size, measures }) => {
      const [small, large] = [label(name, size / 10), label(name, size)]
      const targets = measures.map((measure): Target => {
        const claim = `${name}: ${measure}`
        const [before, after] = [median(small, measure), median(large, measure)]
        // Most of a whole heap is code, which would hide growth in a ratio.
        if (measure.startsWith("MB"))
          return { claim: `${claim}, more than at a tenth`, value: after - before, atMost: 2 }
        return { claim, ratio: after / before, atMost: measure.startsWith("bytes") ? 1.25 : 2 }
      })
      if (!measures.includes("µs to replace")) return targets
      const ratio = median(large, "after 3 turnovers") / median(large, "after 2 turnovers")
      return [...targets, { claim: `${name}: memory, as more keys pass through`, ratio, atMost: 1.05 }]
    })
}
