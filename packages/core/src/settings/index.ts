export * as SettingsSchema from "./SettingsSchema.ts"
