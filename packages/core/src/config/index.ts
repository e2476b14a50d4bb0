export * as ConfigFile from "./ConfigFile.ts"
export * as PolicyConfig from "./PolicyConfig.ts"
export * as SettingsSchema from "../settings/SettingsSchema.ts"
