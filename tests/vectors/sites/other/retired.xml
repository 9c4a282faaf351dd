<Site xmlns="urn:proofpress" format="1" algorithms="SHA-256 Ed25519">
<Keys first="KUiMkGNaZ76eGG0vBZ0U/+PzaV0flodVE9hY1+CVv10"></Keys>
<SiteCheckpoint sequence="2" serial="2" issued="1797747316" expires="4635987316" directory="JV+MBOA+lJMFVVqVnx89JOsQDx6N/7FdPzj+cajxRp4" top="y0VnjSU2g7H/Dz65lwIZbNBNjR0Qk0TuocLtlWlxOy4" key="KUiMkGNaZ76eGG0vBZ0U/+PzaV0flodVE9hY1+CVv10" signature="7sv+5S0rzxjAt1da37CVjGfklpVRtI/vrv51wuc/Bhatgussjhx+ASR/osavZedpP8C4aqAZ3Lodu7C1C64qCw"/>
</Site>
