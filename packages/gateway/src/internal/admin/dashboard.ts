import * as Effect from "effect/Effect"

/** The dashboard, as one document with its script and style inside. */
export interface Dashboard {
  readonly html: string
  /** Allows that script and that style, requests to the page's own origin, and nothing else. */
  readonly contentSecurityPolicy: string
}

/** Gives the page. From the sources it is bundled on first use; in a build, `dashboard/write.ts` has done that. */
export const loadDashboard: Effect.Effect<Dashboard> = Effect.promise(async () => (await import("#dashboard")).default)
