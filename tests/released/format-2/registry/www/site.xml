<Site xmlns="urn:proofpress" format="1" algorithms="SHA-256 Ed25519">
<Keys first="OjxG+puzHcvgRd05p7VOaAHycZGVXwVIxH1GUOJKnL0"></Keys>
<SiteCheckpoint sequence="3" serial="1" issued="1797758952" expires="4951358952" directory="+0Dv2EyXJWgVdPfxjM/MVl5VXBd4Fbutd5ndWHGOza4" top="miALxuLepTjoR4BdrCCUOsrWnjQ230VfINARIJ6dzDc" key="OjxG+puzHcvgRd05p7VOaAHycZGVXwVIxH1GUOJKnL0" signature="KmrlwXKWhQO8liHjV7Jcw31b7XuqMYQHM0mj54K8aeAi1nC4DTyRnvjA/QCyNwgvMeiwBUXxQK0aVa+1bSiwBA"/>
</Site>
