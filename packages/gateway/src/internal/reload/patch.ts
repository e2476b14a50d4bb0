/** The patch that turns one set of settings into another. A key that has gone is `undefined`, which restores its default. */
export const patchOf = <S extends object>(previous: object, next: S): S => ({
  ...Object.fromEntries(Object.keys(previous).map((key) => [key, undefined])),
  ...next
})
