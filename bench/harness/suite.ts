/** What a suite is. Each contender runs in a process of its own, and imports only what it uses. */

/** Figures by the name of their measure. */
export type Figures = Readonly<Record<string, number>>

/** A bound on the ratio of two medians, or on a plain value. */
export type Target = { readonly claim: string } & ({ readonly ratio: number } | { readonly value: number }) &
  ({ readonly atLeast: number } | { readonly atMost: number })

export interface Contender {
  readonly run: () => Promise<Figures>
  /** Programs that must be on the PATH. Without them the contender is left out, and the report says so. */
  readonly needs?: ReadonlyArray<string>
  /** Anything else that it needs and this machine does not have, which leaves it out in the same way. */
  readonly lacks?: string | undefined
}

export interface Suite {
  readonly title: string
  /** How many times each contender runs, unless `--rounds` says otherwise. */
  readonly rounds: number
  readonly contenders: Readonly<Record<string, Contender>>
  /** `median` returns NaN for a contender that was left out or failed. */
  readonly targets: (median: (contender: string, measure: string) => number) => ReadonlyArray<Target>
}
