import { hash, timingSafeEqual } from "node:crypto"

/** Compares digests, which are all of one length, so its time does not show where two texts differ. */
export const isSameSecret = (a: string, b: string): boolean =>
  timingSafeEqual(hash("sha256", a, "buffer"), hash("sha256", b, "buffer"))
