/** The type of `#dashboard` for the build, which compiles the gateway before that module is written. */
declare const page: { readonly html: string; readonly contentSecurityPolicy: string }
export default page
