import * as Context from "effect/Context"
import * as Tracer from "effect/Tracer"
import * as Priority from "../../Priority.ts"
import { CurrentDeadline } from "../deadline/context.ts"
import { CurrentPermit } from "./permits.ts"

/**
 * The context for long-lived work that some call happened to set up: the same services, without that call's deadline,
 * permits, priority and span.
 */
export const detached: (context: Context.Context<never>) => Context.Context<never> = Context.omit(
  CurrentDeadline,
  CurrentPermit,
  Priority.Current,
  Tracer.ParentSpan
)
