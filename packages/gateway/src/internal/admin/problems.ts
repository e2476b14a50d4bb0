/** The admin port's errors, as problem details (RFC 9457) with the same fields as the proxy's. */
import type { Problem } from "@seawall/core/http"
import * as HttpApiSchema from "effect/http-api/HttpApiSchema"
import * as ProblemDetails from "effect/http/ProblemDetails"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import { STATUS_CODES } from "node:http"

const statuses = {
  BadRequest: 400,
  Unauthorized: 401,
  CrossSiteRequest: 403,
  HostNotAllowed: 403,
  NotFound: 404,
  PoolNotFound: 404,
  RunNotFound: 404,
  NoStore: 404,
  MethodNotAllowed: 405,
  NoBreaker: 409,
  NoFile: 409,
  RunRefused: 409,
  ReloadFailed: 422,
  RunDamaged: 500,
  InternalError: 500,
  StoreUnavailable: 503
} as const

type Code = keyof typeof statuses

export interface AdminProblem<C extends Code = Code> extends Problem.Problem {
  readonly type: string
  readonly code: C
}

export const problem = <C extends Code>(code: C, detail: string): AdminProblem<C> => {
  const status = statuses[code]
  return { type: ProblemDetails.blankType, title: STATUS_CODES[status] ?? code, status, detail, code }
}

/** Each schema is made once, so that OpenAPI defines it once. */
const schemas = Record.map(statuses, (status, code): Schema.Top =>
  Schema.Struct({
    type: Schema.String,
    title: Schema.String,
    status: Schema.Int,
    detail: Schema.String,
    code: Schema.Literal(code)
  })
    .annotate({ identifier: code })
    .pipe(HttpApiSchema.status(status), HttpApiSchema.asJson({ contentType: ProblemDetails.contentType }))
)

/** The schemas of some problems, for the `error` of an endpoint. The cast holds because each is under its own code. */
export const problems = <C extends Code>(...codes: ReadonlyArray<C>): Array<Schema.Codec<AdminProblem<C>>> =>
  codes.map((code) => schemas[code] as Schema.Codec<AdminProblem<C>>)
