/** How many times each thing happened. */
export class Tally {
  private readonly counts = new Map<string, number>()

  add(name: string): void {
    this.counts.set(name, this.count(name) + 1)
  }

  count(name: string): number {
    return this.counts.get(name) ?? 0
  }
}

export const below = (limit: number): number => Math.floor(Math.random() * limit)

/** One of the keys, each as likely as its weight. */
export const pick = <K extends string>(weights: Readonly<Record<K, number>>): K => {
  // `Object.keys` forgets the type of the keys.
  const keys = Object.keys(weights) as Array<K>
  let left = below(keys.reduce((sum, key) => sum + weights[key], 0))
  return keys.find((key) => (left -= weights[key]) < 0) as K
}
