/** The size of a file, in bytes. */
export const MAX_BYTES = 1024 * 1024

/** Levels of maps, lists and merges, counting those that aliases bring in. */
export const MAX_DEPTH = 32

/** Keys and values, once every alias stands for what it names. */
export const MAX_VALUES = 200_000

/** Characters in all of those, and in all that variables put in. */
export const MAX_CHARACTERS = 8 * MAX_BYTES

export const TOO_LARGE = "the file is larger than the limit of 1 MiB; check that it is the right file"
export const TOO_DEEP = `the file is nested deeper than the limit of ${MAX_DEPTH} levels`
export const TOO_MANY_VALUES = "the file has more than the limit of 200,000 keys and values, with its aliases expanded"
export const TOO_MUCH_TEXT = "expands to more than the limit of 8 MiB of text"
