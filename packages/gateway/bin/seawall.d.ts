/** Importing this runs the `seawall` command. */
// oxlint-disable-next-line unicorn/require-module-specifiers
export {}
