import * as Schema from "effect/Schema"

const expected = "the name of a header"

export const headerName: Schema.Codec<string> = Schema.String.annotate({ expected }).check(
  Schema.isPattern(/^[\w!#$%&'*+.^`|~-]+$/, { expected })
)
