/** Ripples on a square pond: the 2D wave equation by finite differences, with raindrops from a seeded generator. */
import { createHash } from "node:crypto"

export interface Pond {
  readonly size: number
  step: number
  /** The height of the water now, and one step ago. */
  current: Float64Array
  previous: Float64Array
  /** The state of the generator that places the drops. */
  readonly seed: Uint32Array
}

/** (wave speed × time step / cell width)². The scheme is stable up to 0.5. */
const COURANT = 0.25
const DAMPING = 0.9995
const STEPS_PER_DROP = 40

export const makePond = (size: number): Pond => ({
  size,
  step: 0,
  current: new Float64Array(size * size),
  previous: new Float64Array(size * size),
  seed: Uint32Array.of(0x2545f491)
})

const randomBelow = ({ seed }: Pond, limit: number): number => {
  seed[0] = Math.imul(seed[0]!, 1664525) + 1013904223
  return Math.floor((seed[0]! / 2 ** 32) * limit)
}

const drop = (pond: Pond): void => {
  const { size, current, previous } = pond
  const centre = (3 + randomBelow(pond, size - 6)) * size + 3 + randomBelow(pond, size - 6)
  for (let y = -2; y <= 2; y++) {
    for (let x = -2; x <= 2; x++) {
      const depth = 1 / (1 + x * x + y * y)
      current[centre + y * size + x]! -= depth
      previous[centre + y * size + x]! -= depth
    }
  }
}

/** Moves the pond on by one step, in place. The banks stay at height zero. */
export const advance = (pond: Pond): void => {
  if (pond.step % STEPS_PER_DROP === 0) drop(pond)
  const { size, current, previous: next } = pond
  for (let y = 1; y < size - 1; y++) {
    for (let i = y * size + 1, end = i + size - 2; i < end; i++) {
      const here = current[i]!
      const curvature = current[i - 1]! + current[i + 1]! + current[i - size]! + current[i + size]! - 4 * here
      next[i] = here + (here - next[i]!) * DAMPING + COURANT * curvature
    }
  }
  pond.previous = current
  pond.current = next
  pond.step++
}

/** A SHA-256 of every bit of the pond. */
export const digest = (pond: Pond): string =>
  createHash("sha256").update(`${pond.step}`).update(pond.current).update(pond.previous).update(pond.seed).digest("hex")
