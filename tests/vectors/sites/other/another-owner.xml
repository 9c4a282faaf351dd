<Site xmlns="urn:proofpress" format="1" algorithms="SHA-256 Ed25519">
<Keys first="KV/PUFRWk5HTHVzrSRBdgWZaAUdMOqhcbymkfIicOTE"></Keys>
<SiteCheckpoint sequence="1" serial="1" issued="1797747318" expires="4635987318" directory="P3m7e0NbBTIWUdrv03TNxoHcBvqmXjdOODN7iMoEbeo" top="JkoBsGY+LnZbM7X5VhUNlCFryIv36VJxETUlUmgcrHM" key="KV/PUFRWk5HTHVzrSRBdgWZaAUdMOqhcbymkfIicOTE" signature="AU5Pf0YmCKIpgQ6vqUOSZDvPrVRZqkDUyBvp7qahU2LCQ3r9iVFmfgRrtMGDvHMv4B19f8QYAE9WizxIsqg5Dg"/>
</Site>
