import type { Address } from "./address.ts"

const LOCAL = /^(?:localhost|127\.0\.0\.1)$/i

/** Whether a connection to `to` is sure to reach a listener. */
export const reaches = (to: Address | undefined, listener: Address | undefined): boolean =>
  to !== undefined &&
  listener !== undefined &&
  to.port === listener.port &&
  to.port !== 0 &&
  (to.host === listener.host || (LOCAL.test(to.host) && (LOCAL.test(listener.host) || listener.host === "0.0.0.0")))
