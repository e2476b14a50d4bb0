import * as Schema from "effect/Schema"

const expected = "the name of a header"

/** Whatever HTTP allows as a header's name. */
export const headerToken: Schema.Codec<string> = Schema.String.annotate({ expected }).check(
  Schema.isPattern(/^[\w!#$%&'*+.^`|~-]+$/, { expected })
)

/**
 * HTTP allows these characters in a name, but whoever types one means a pattern, which would match no header. Nor are
 * patterns made to work, since `x-*` would cover a credential as readily as a trace id.
 */
export const refusePattern = (name: string): true | string =>
  !/[*+^|]/.test(name) || "must be the whole name of one header; wildcards and patterns are not supported"

export const headerName: Schema.Codec<string> = headerToken.check(Schema.makeFilter(refusePattern))
