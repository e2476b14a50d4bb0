/** The dashboard, as one document with its script and style inline. */
export interface Dashboard {
  readonly html: string
  /** Allows that script, that style and requests to the page's own origin, and nothing else. */
  readonly contentSecurityPolicy: string
}

/** Declares `#dashboard` for the build, which compiles the gateway before that module is written. */
declare const page: Dashboard
export default page
