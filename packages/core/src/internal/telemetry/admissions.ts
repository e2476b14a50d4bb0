export { type AdmissionEvent, Admissions } from "./monitor.ts" // MOVED
